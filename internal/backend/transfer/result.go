package transfer

import (
	"iter"
	"maps"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// A Result pairs each copied message with its copy, as COPYUID does.
type Result struct {
	// UIDValidity is zero, and Copies empty, if the destination did not say.
	UIDValidity     uint32
	Sources, Copies wire.UIDSet
}

// add records that a command has copied sources. It believes the destination's
// UIDs only if they fit, since a rollback will expunge them.
func (r *Result) add(sources wire.UIDSet, validity uint32, copies wire.UIDSet) {
	if len(r.Sources) > 0 && validity != r.UIDValidity || copies.Len() != sources.Len() || validity == 0 {
		validity, copies, r.Copies = 0, nil, nil
	}
	r.UIDValidity = validity
	for _, run := range sources {
		r.Sources.AddRange(run)
	}
	for _, run := range copies {
		r.Copies.AddRange(run)
	}
}

// pairs yields each original with its copy, which is zero if it is not known.
func (r Result) pairs(yield func(original, copied uint32) bool) {
	next, stop := iter.Pull(r.Copies.All())
	defer stop()
	for original := range r.Sources.All() {
		if copied, _ := next(); !yield(original, copied) {
			return
		}
	}
}

// CopyOf returns the UID of each original's copy.
func (r Result) CopyOf() map[uint32]uint32 { return maps.Collect(r.pairs) }

// only returns the part of r that is about some originals, which are sorted.
func (r Result) only(originals wire.UIDSet) Result { return r.filter(originals, true) }

// without returns the rest.
func (r Result) without(originals wire.UIDSet) Result { return r.filter(originals, false) }

func (r Result) filter(originals wire.UIDSet, wanted bool) (kept Result) {
	for original, copied := range r.pairs {
		if originals.Has(original) != wanted {
			continue
		}
		if kept.Sources.Add(original); copied != 0 {
			kept.UIDValidity = r.UIDValidity
			kept.Copies.Add(copied)
		}
	}
	return kept
}

func intersect(sorted, other wire.UIDSet) wire.UIDSet {
	if len(sorted) == 0 {
		return nil
	}
	return Result{Sources: other}.only(sorted).Sources.Sorted()
}
