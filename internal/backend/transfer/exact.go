package transfer

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// suspects are the originals whose copies may differ from them, by cause.
type suspects struct {
	bytes      wire.UIDSet // the destination's product may alter such a message
	attributes wire.UIDSet // it has flags, or an unusual date
	nul        wire.UIDSet // the source may have masked a NUL
}

// CopyExactly is [CopySome] for originals that are to be removed. Its result holds only the
// messages whose copies have the same bytes, flags and date. Any other copy is removed, if it can be.
//
// A copy's bytes are read back only if the destination's product is known to alter a
// message like it, or is not known at all.
func CopyExactly(src *Source, uids wire.UIDSet, dst *backend.Conn, mailbox string) (Result, error) {
	a := newAppender(dst, mailbox)
	a.alters = dst.Product().Quirks().Alters
	if src.Product().Quirks().Placeholder != nil {
		a.alters |= product.AnyMessage
	}
	result, copyErr := a.copyAll(src, uids)
	unverified := intersect(slices.Concat(a.suspects.bytes, a.suspects.attributes, a.suspects.nul).Sorted(), result.Sources)
	if len(unverified) == 0 {
		return result, copyErr
	}
	v := &verifier{source: src, destination: &Source{Conn: dst}, mailbox: mailbox, copied: result}
	if err := v.verify(a.suspects); err != nil {
		if status, refused := errors.AsType[wire.Status](err); refused {
			err = refusal(status.Code, "Some copies could not be read back to check them, so their originals were kept")
		}
		return result.without(unverified), cmp.Or(copyErr, err)
	}
	if len(v.altered) > 0 {
		copyErr = cmp.Or(copyErr, refusal("CANNOT", fmt.Sprintf(
			"A copy would alter %d of the messages, such as UID %d, which stay where they are; %s", v.altered.Len(), v.exampleUID, v.exampleCause)))
	}
	return result.without(v.altered), copyErr
}

// A verifier compares copies with their originals.
type verifier struct {
	source, destination *Source
	mailbox             string
	selection           backend.Selection
	isWritable          bool
	copied              Result
	// isPaired is set if the destination has reported the UIDs of the copies.
	// Otherwise they must be among candidates, whose digests are counted in candidateDigests.
	isPaired         bool
	candidates       []Message
	candidateDigests map[Digest]int

	altered      wire.UIDSet
	exampleUID   uint32
	exampleCause string
}

// verify sets v.altered to the suspects that have no exact copy, and removes their copies.
func (v *verifier) verify(s suspects) (err error) {
	if v.selection, err = v.destination.Select(v.mailbox, true); err != nil { // SELECT would clear \Recent.
		return err
	}
	defer func() { err = cmp.Or(err, v.destination.Unselect()) }()
	if v.isPaired = v.copied.UIDValidity != 0 && v.copied.UIDValidity == v.selection.UIDValidity; !v.isPaired {
		if err := v.loadCandidates(len(s.bytes) > 0); err != nil {
			return err
		}
	}
	for _, check := range []struct {
		uids    wire.UIDSet
		compare func(wire.UIDSet) (wire.UIDSet, error)
		cause   string
	}{
		{s.nul, v.findMaskedNULs, "its server replaces NUL bytes when it is read"},
		{s.bytes, v.compareBytes, "8-bit text in a header is the usual cause"},
		{s.attributes, v.compareAttributes, "the destination does not keep its flags or its date"},
	} {
		for batch := range intersect(check.uids.Sorted(), v.copied.Sources).Batches(batchSize) {
			altered, err := check.compare(batch)
			if err != nil {
				return err
			}
			if v.altered = append(v.altered, altered...); len(altered) > 0 && v.exampleUID == 0 {
				v.exampleUID, v.exampleCause = altered[0].First, check.cause
			}
			v.source.showProgress()
		}
	}
	if v.altered = v.altered.Sorted(); len(v.altered) > 0 && v.selectForWriting() == nil {
		_ = v.destination.RemoveCopies(v.selection, v.copied.only(v.altered)) // A copy that stays is only a duplicate.
	}
	return v.destination.Failure()
}

func (v *verifier) selectForWriting() error {
	if v.isWritable {
		return nil
	}
	selection, err := v.destination.Select(v.mailbox, false)
	if err == nil && selection.UIDValidity != v.selection.UIDValidity {
		return ErrGone
	}
	v.isWritable = err == nil
	return err
}

func (v *verifier) findMaskedNULs(batch wire.UIDSet) (altered wire.UIDSet, err error) {
	for uid := range batch.All() {
		masked, err := HasMaskedNUL(v.source.Conn, uid)
		if err != nil {
			return nil, err
		} else if masked {
			altered.Add(uid)
		}
		v.source.showProgress()
	}
	return altered, nil
}

func (v *verifier) compareBytes(batch wire.UIDSet) (altered wire.UIDSet, err error) {
	originals, err := Digests(v.source.Conn, batch)
	if err != nil {
		return nil, err
	}
	pairs := v.copied.only(batch)
	copies, err := Digests(v.destination.Conn, pairs.Copies.Sorted())
	if err != nil {
		return nil, err
	}
	copyOf := pairs.CopyOf()
	for uid := range batch.All() {
		switch original, exists := originals[uid]; {
		case !exists: // It has been expunged, so its copy is all that is left.
		case v.candidateDigests[original] > 0 && original != Digest{}:
			v.candidateDigests[original]--
		case !v.isPaired || original == Digest{} || original != copies[copyOf[uid]]:
			altered.Add(uid)
		}
	}
	return altered, nil
}

// loadCandidates reads the newest messages of the destination, with a margin for other arrivals.
func (v *verifier) loadCandidates(withDigests bool) error {
	const otherArrivals = 100
	all, err := v.destination.Search("ALL")
	if err != nil {
		return err
	}
	var newest wire.UIDSet
	uids := slices.Collect(all.Sorted().All())
	for _, uid := range uids[max(0, len(uids)-v.copied.Sources.Len()-otherArrivals):] {
		newest.Add(uid)
	}
	for batch := range newest.Batches(batchSize) {
		messages, err := v.destination.Describe(batch)
		if err != nil {
			return err
		}
		for _, uid := range slices.Sorted(maps.Keys(messages)) {
			v.candidates = append(v.candidates, messages[uid])
		}
	}
	if !withDigests {
		return nil
	}
	digests, err := Digests(v.destination.Conn, newest)
	v.candidateDigests = map[Digest]int{}
	for _, digest := range digests {
		v.candidateDigests[digest]++
	}
	return err
}
