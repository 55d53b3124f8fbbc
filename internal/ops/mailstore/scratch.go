package mailstore

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/control"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/listing"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
)

// ErrNoScratch is the cause of the error for a login that may not create a scratch mailbox.
var ErrNoScratch = errors.New("cannot create a mailbox")

// A Prober finds out how a server behaves, without touching a user's own mailboxes.
type Prober struct{ *Account }

// NewProber returns a prober that uses the account's session.
func (s *Account) NewProber() Prober { return Prober{s} }

// WithScratch creates a private mailbox in the tree of name, calls probe, and deletes the mailbox with its children.
func (s Prober) WithScratch(ctx context.Context, name namespace.Name, probe func(scratch namespace.Name) error) (err error) {
	scratch := namespace.Scratch(name, time.Now(), strings.ToLower(rand.Text()[:8]))
	defer func() {
		// It is deleted after an interruption too.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), scratchTimeout)
		defer cancel()
		if failure := s.deleteScratch(ctx, scratch); err == nil && failure != nil {
			err = fmt.Errorf("delete the scratch mailbox %s on %s: %w", scratch, s.Backend(), failure)
		}
	}()
	if err := s.Create(ctx, scratch); err != nil && s.Failure() == nil {
		return fmt.Errorf("%w as %s: %w", ErrNoScratch, s.Login.User, err)
	} else if err != nil {
		return err
	}
	return probe(scratch)
}

// scratchTimeout limits the deletion of a scratch mailbox.
const scratchTimeout = 30 * time.Second

func (s Prober) deleteScratch(ctx context.Context, scratch namespace.Name) error {
	if err := s.EnsureConnected(ctx); err != nil {
		return err
	}
	encoded, ok := s.View.Encode(s.Stored(scratch))
	if !ok {
		return nil // It was never created.
	}
	stem, _ := s.View.CutDomain(encoded)
	c, _ := s.Site.Control(ctx)
	admin, _ := c.(*control.Cyrus)
	return s.run(ctx, func() error {
		if err := s.Deselect(); err != nil {
			return err
		}
		var names []string
		if err := s.Must(wire.Command("LIST", "", stem+"*"), backend.Claim{Word: "LIST", Read: func(p *wire.Parser) error {
			p.Value()
			p.Space().Value()
			names = append(names, p.Space().AString())
			return nil
		}}); err != nil {
			return err
		}
		slices.SortFunc(names, func(a, b string) int { return cmp.Compare(len(b), len(a)) })
		for _, name := range names {
			if err := s.discard(ctx, admin, name); err != nil && !product.IsNonexistent(err) {
				return err
			}
		}
		return nil
	})
}

// discard deletes a mailbox, given in wire form. admin may be nil.
func (s Prober) discard(ctx context.Context, admin *control.Cyrus, encoded string) error {
	if admin == nil || !s.Capabilities.Has("OBJECTID") {
		return s.Must(wire.Command("DELETE", encoded))
	}
	selection, err := s.Select(encoded, true)
	if err = cmp.Or(err, s.Unselect()); err != nil {
		return err
	}
	// Cyrus kills each session that is registered for the mailbox, and updates that registration only after its reply.
	if err := s.Must([]byte("NOOP")); err != nil {
		return err
	}
	return admin.Discard(ctx, control.Mailbox{Selection: selection})
}

// RequiresPassword reports whether mail_crypt makes what this login stores unreadable without this login's password.
func (s Prober) RequiresPassword(ctx context.Context) (required bool, err error) {
	c, _ := s.Site.Control(ctx)
	doveadm, ok := c.(*control.Doveadm)
	if !ok || !doveadm.HasEncryption() {
		return false, nil
	}
	keyCount, err := doveadm.CountUserKeys(ctx, s.Login.User)
	if err != nil {
		return false, err
	}
	err = s.WithScratch(ctx, s.Scope.Root, func(scratch namespace.Name) error {
		encoded, _ := s.Encode(scratch) // It has just been created.
		err := s.run(ctx, func() error { return s.Must(wire.Command("APPEND", encoded, mailsync.Filler)) })
		if err == nil {
			var readable bool
			readable, err = doveadm.CanRead(ctx, s.describe(scratch))
			required = err == nil && !readable
		}
		return err
	})
	if required && keyCount == 0 { // The probe has generated a key that the user could never unlock.
		err = errors.Join(err, doveadm.DeleteUserKeys(ctx, s.Login.User))
	} else if errors.As(err, new(wire.Status)) {
		err = s.Failure() // The copy meets the same refusal, and explains it.
	}
	return required, cmp.Or(err, s.RemoveExpungedFillers(ctx))
}

// RemoveExpungedFillers removes the fillers that Dovecot's lazy_expunge has kept, in a mailbox with a conventional name.
func (s Prober) RemoveExpungedFillers(ctx context.Context) error {
	if s.Product() != product.Dovecot {
		return nil
	}
	return s.run(ctx, func() error {
		for _, level := range []string{"EXPUNGED", ".EXPUNGED"} {
			if s.open(namespace.Inbox(s.View.Viewer().User).Child(level), true) != nil {
				continue
			}
			fillers, err := s.Search(fmt.Sprintf("SMALLER %d FROM imapproxy@invalid", len(mailsync.Filler)+1))
			for batch := range fillers.Batches(uidsPerCommand) {
				if err == nil {
					_, err = s.DoAll([][]byte{fmt.Appendf(nil, `UID STORE %s +FLAGS.SILENT (\Deleted)`, batch), []byte("UID EXPUNGE " + batch.String())})
				}
			}
			if err = cmp.Or(err, s.Deselect()); err != nil {
				return err
			}
		}
		return s.Failure()
	})
}

// PredictSpecialUses returns the special uses that Dovecot's configuration would give a
// mailbox that does not exist. isKnown is false if only a mailbox that could not be deleted again would tell.
func (s Prober) PredictSpecialUses(ctx context.Context, name namespace.Name) (uses []string, isKnown bool, err error) {
	encoded, err := s.Encode(name)
	if err != nil {
		return nil, false, err
	}
	list := func(options string) error {
		return s.Must(append(wire.Command("LIST"+options, "", encoded), " RETURN (SPECIAL-USE)"...), backend.Claim{Word: "LIST", Read: func(p *wire.Parser) error {
			uses = listing.Row{Attributes: strings.Fields(strings.Trim(string(p.Value()), "()"))}.SpecialUse()
			return nil
		}})
	}
	if !s.Capabilities.Has("SPECIAL-USE") {
		return nil, true, nil
	}
	c, _ := s.Site.Control(ctx)
	if doveadm, ok := c.(*control.Doveadm); ok {
		if err = doveadm.SetSubscription(ctx, s.describe(name), true); err == nil {
			if err = list(" (SUBSCRIBED)"); !s.Listing.Subscribed[name] {
				err = errors.Join(err, doveadm.SetSubscription(ctx, s.describe(name), false))
			}
		}
		return uses, true, err
	}
	if _, mayDelete, err := s.MayRemove(encoded); !mayDelete || s.Must(wire.Command("CREATE", encoded)) != nil {
		return nil, false, cmp.Or(err, s.Failure())
	}
	err = errors.Join(list(""), s.Must(wire.Command("DELETE", encoded)))
	return uses, true, err
}
