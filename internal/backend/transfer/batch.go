package transfer

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"maps"
	"regexp"
	"slices"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// A Batch is a copy whose messages are digested as they pass, so that each is read only once.
type Batch struct {
	// Messages are those to copy, by UID.
	Messages map[uint32]Message
	// Fill, unless it is zero, is the destination's next UID and the last that the
	// batch must use. Each UID in it that is not among Messages gets Filler, with the flag \Deleted. The
	// result pairs a filler with the UID that it stands in for.
	Fill   wire.UIDRange
	Filler string
	// Announce is given the digests of what a command will store, before it can. An error calls the copy off.
	Announce func([]Digest) error
}

// An UnreadableError is a message for which the source shows a placeholder.
type UnreadableError uint32

func (e UnreadableError) Error() string {
	return fmt.Sprintf("the source cannot read UID %d, and shows a placeholder for it", uint32(e))
}

// A DestinationError is the destination's refusal of a batch, as opposed to the source's.
type DestinationError struct{ Err error }

func (e DestinationError) Error() string { return e.Err.Error() }
func (e DestinationError) Unwrap() error { return e.Err }

// Copy is [CopySome] for a batch, and also returns the digest of each message.
// dst may have the mailbox selected.
func (b Batch) Copy(src *Source, dst *backend.Conn, mailbox string) (Result, map[uint32]Digest, error) {
	a := newAppender(dst, mailbox)
	a.batch = &batchState{Batch: b, digests: map[uint32]Digest{}, sum: sha256.New(), placeholder: src.Product().Quirks().Placeholder}
	var uids wire.UIDSet
	for _, uid := range slices.Sorted(maps.Keys(b.Messages)) {
		uids.Add(uid)
	}
	result, err := a.copyAll(src, uids)
	if a.refusal != nil && errors.Is(err, a.refusal) {
		err = DestinationError{err}
	} else if err == nil {
		err = markMaskedNULs(src.Conn, a.batch.suspects, a.batch.digests)
	}
	return result, a.batch.digests, err
}

// maxPlaceholder is longer than any placeholder.
const maxPlaceholder = 4 << 10

// A batchState is how far a batch has got. Its Fill shrinks as UIDs are used.
type batchState struct {
	Batch
	digests     map[uint32]Digest
	unannounced []Digest

	placeholder *regexp.Regexp
	sum         hash.Hash // of the message that is passing
	head        []byte    // its start, if the source has placeholders
	// hasNULMask is set if that message has the byte nulMask, and suspects are the earlier ones that had.
	hasNULMask bool
	suspects   wire.UIDSet
}

func (b *batchState) Write(p []byte) (int, error) {
	if b.placeholder != nil {
		b.head = append(b.head, p[:min(len(p), maxPlaceholder-len(b.head))]...)
	}
	b.hasNULMask = b.hasNULMask || bytes.IndexByte(p, nulMask) >= 0
	return b.sum.Write(p)
}

// passed ends the message that has been written.
func (b *batchState) passed(uid uint32) error {
	if b.placeholder != nil && b.placeholder.Match(b.head) {
		return UnreadableError(uid)
	}
	if b.digests[uid] = Digest(b.sum.Sum(nil)); b.hasNULMask {
		b.suspects.Add(uid)
		b.hasNULMask = false
	}
	b.unannounced, b.head = append(b.unannounced, b.digests[uid]), b.head[:0]
	if b.sum.Reset(); b.Fill.First != 0 {
		b.Fill.First = uid + 1
	}
	return nil
}

func (b *batchState) announce() error {
	digests := b.unannounced
	b.unannounced = nil
	return b.Announce(digests)
}

// fillBelow appends fillers until the destination's next UID is the one given.
func (a *appender) fillBelow(next uint32) error {
	for b := a.batch; b != nil && b.Fill.First != 0 && b.Fill.First < next; b.Fill.First++ {
		filler := Message{UID: b.Fill.First, Flags: []string{`\Deleted`, `\Seen`}, Date: "01-Jan-2000 00:00:00 +0000"}
		if err := a.begin(filler, int64(len(b.Filler))); err != nil {
			return err
		}
		a.dst.PutString(b.Filler)
		if err := a.end(); err != nil {
			return err
		}
	}
	return nil
}
