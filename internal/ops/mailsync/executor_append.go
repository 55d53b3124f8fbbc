package mailsync

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailstate"
)

func (e *executor) append(ctx context.Context, op Append) error {
	if err := e.throttle(ctx, op.Messages); err != nil {
		return permanentError{err}
	}
	if err := e.syncer.Fence(ctx); err != nil {
		return permanentError{err}
	}
	confirmed := e.Checkpoint.Unconfirmed
	receipt, err := e.syncer.Transfer(ctx, Batch{op, e.sourceRef(), e.destinationRef(), func(digests []Digest) error {
		if e.Role != Sweep { // The intent describes the replica.
			e.Checkpoint.Unconfirmed = e.Checkpoint.Unconfirmed.Extend(e.next, digests)
			e.writeAhead()
		}
		return e.write(ctx, func() error { return nil })
	}})
	r := newReadBack(receipt)
	e.syncer.HasFilled = e.syncer.HasFilled || len(r.fillers) > 0
	if e.dirty = true; e.Role != Sweep {
		e.Checkpoint.own(slices.Concat(r.copies, r.fillers))
	}
	if err != nil {
		return e.explainRefusal(op, err) // The next attempt identifies any copies that were made.
	}
	e.Checkpoint.Unconfirmed = confirmed
	misplaced := false
	for original, copied := range receipt.Copies {
		e.next, misplaced = max(e.next, copied+1), misplaced || op.Fill.First != 0 && copied != original
	}
	if err := e.startReadBack(ctx, r); err != nil || !misplaced {
		return err
	}
	return fmt.Errorf("%w: backend %s has not assigned the UIDs %d:%d", ErrConflict, e.DestinationName, op.Fill.First, op.Fill.Last)
}

// explainRefusal attributes a refusal to a message only once it is alone in its batch.
func (e *executor) explainRefusal(op Append, err error) error {
	messages, count := op.Messages, len(op.Messages)
	if op.Fill.First != 0 { // Fillers count against a quota too.
		count = int(op.Fill.Last-op.Fill.First) + 1
	}
	if errors.As(err, new(*MessageError)) {
		return err
	}
	if errors.Is(err, ErrStorage) {
		return fmt.Errorf("backend %s cannot store mail: %w", e.DestinationName, err)
	}
	wrapped := fmt.Errorf("cannot copy UID %s to %s: %w", messages.UIDs(), e.DestinationName, err)
	switch refused := errors.As(err, new(wire.Status)) && !errors.Is(err, ErrConflict); {
	case refused && count > 1:
		e.batchLimit = max(1, min(count, cmp.Or(e.batchLimit, count))/2)
	case refused && len(messages) == 1:
		return &MessageError{messages[0].UID, wrapped}
	}
	return wrapped
}

// throttle never delays clients that are waiting for a hold.
func (e *executor) throttle(ctx context.Context, messages mailstate.Index) error {
	limiter := e.syncer.Throttle
	if limiter == nil || e.Role == Final {
		return nil
	}
	var size int
	for _, m := range messages {
		size += int(m.Size)
	}
	for ; size > 0; size -= limiter.Burst() {
		if err := limiter.WaitN(ctx, min(size, limiter.Burst())); err != nil {
			return err
		}
	}
	return nil
}

// A readBack is a stored batch whose fillers are yet to be expunged, and whose copies to be compared with what was sent.
type readBack struct {
	Receipt
	copies, fillers wire.UIDSet
	stored          map[uint32]Digest
	done            chan error
}

func newReadBack(receipt Receipt) *readBack {
	r := &readBack{Receipt: receipt, stored: map[uint32]Digest{}, done: make(chan error, 1)}
	for _, original := range slices.Sorted(maps.Keys(receipt.Copies)) {
		if _, sent := receipt.Digests[original]; sent {
			r.copies.Add(receipt.Copies[original])
		} else {
			r.fillers.Add(receipt.Copies[original])
		}
	}
	return r
}

func (r *readBack) run(ctx context.Context, store Store, mailbox Ref, fence Fence) error {
	if len(r.fillers) > 0 { // They were appended with the flag \Deleted.
		if err := fence(ctx); err != nil {
			return permanentError{err}
		}
		if err := store.Expunge(ctx, mailbox, r.fillers.Sorted()); err != nil {
			return err
		}
	}
	return readDigests(ctx, store, mailbox, r.copies.Sorted(), r.stored)
}

// startReadBack verifies a full batch in a second session, while the first copies the next batch.
func (e *executor) startReadBack(ctx context.Context, r *readBack) error {
	if err := e.finishReadBack(); err != nil {
		return err
	}
	isFull := len(r.Copies) >= min(batchMessages, e.batchSize()) && e.batchLimit == 0
	if isFull && e.reader == nil {
		e.reader, _ = e.store.Fork(ctx) // A server may allow only one session.
	}
	ref, fence := e.destinationRef(), e.syncer.Fence
	if e.reading = r; isFull && e.reader != nil {
		go func(reader Store) { r.done <- r.run(ctx, reader, ref, fence) }(e.reader)
		return nil
	}
	r.done <- r.run(ctx, e.store, ref, fence)
	return e.finishReadBack()
}

// finishReadBack waits for the batch that is being verified, and pairs its messages.
func (e *executor) finishReadBack() error {
	r := e.reading
	if r == nil {
		return nil
	}
	e.reading = nil
	if err := <-r.done; err != nil {
		return err
	}
	for original, sent := range r.Digests {
		copied := r.Copies[original]
		if e.Pairs[original] = copied; r.stored[copied] != sent {
			e.Altered[original] = true
		}
		message, _ := e.Source.Index.Find(original)
		e.syncer.Copied++
		e.syncer.Observer.CountCopied(message.Size)
	}
	return nil
}
