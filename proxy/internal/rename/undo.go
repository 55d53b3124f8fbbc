package rename

import (
	"slices"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// undo deletes the new mailboxes after the first phase has failed, but not one
// that holds anything else. It returns only an error that ends the client's connection.
func (r *Renamer) undo(plan []*step) (lost error) {
	for _, s := range slices.Backward(plan) {
		if s.stage == planned {
			continue
		}
		err := r.deleteNew(s)
		if wire.IsBye(err) && lost == nil {
			// That is reported only once, and need not stop the undoing.
			lost, err = err, r.deleteNew(s)
		}
		if err == nil || product.IsNonexistent(err) {
			s.stage = planned
		} else {
			r.account.Warn("a failed rename left a mailbox behind", zap.Stringer("mailbox", s.to.Name), zap.Error(err))
		}
	}
	return lost
}

func (r *Renamer) deleteNew(s *step) error {
	if err := r.account.Mailboxes.Open(&s.to); err != nil {
		return err
	}
	r.reportProgressOn(s.to.Connection)
	stored, err := r.stored(&s.to)
	if err != nil {
		return err
	}
	switch count := s.copied.Sources.Len(); {
	case count == 0:
	case s.copied.UIDValidity == 0 || !s.to.Connection.Capabilities.Has("UIDPLUS"):
		// The copies go with the mailbox, if it holds just its first UIDs.
		copies := wire.UIDSet{{First: 1, Last: uint32(count)}}
		return stored.delete(func(source *transfer.Source) error { return requireOnly(source, copies) })
	default:
		if err := r.withSource(s.to.Connection, s.to.BackendName, false, func(source *transfer.Source, selection backend.Selection) error {
			return source.RemoveCopies(selection, s.copied)
		}); err != nil {
			return err
		}
	}
	return stored.delete(requireEmpty)
}
