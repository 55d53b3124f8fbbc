package imapenv

import (
	"context"
	"errors"
	"strings"
	"unicode"

	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailstore"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
)

// Maildir++ cannot store a dot in a name, and no server creates one with a control character.
// Such a mailbox is stored with these replacements, and a route mounts it under its own name.
const (
	dotReplacement     = '^' // as Cyrus does it
	controlReplacement = '_'
)

// A dottedNameStore is the destination. It creates each mailbox with its original's special uses, and under a name that the server accepts.
type dottedNameStore struct {
	*mailstore.Account
	accounts *imapAccounts
}

func (s dottedNameStore) Create(ctx context.Context, name namespace.Name) error {
	a := s.accounts
	uses := a.source.Listing.Mailboxes[name].SpecialUse()
	err := s.CreateWithUses(ctx, name, uses)
	if refusal, refused := errors.AsType[wire.Status](err); !refused || refusal.Code != "CANNOT" && refusal.Text != "Invalid mailbox name" || a.role == mailsync.Sweep || name.IsRetention() || a.Scope.Primary != "" {
		return err
	}
	if mounted, failure := a.mountWithoutDots(ctx, name); failure != nil || !mounted {
		return errors.Join(failure, err)
	}
	return s.CreateWithUses(ctx, name, uses)
}

// mountWithoutDots gives the destination other names for the levels of a
// mailbox that have a dot. It reports whether there were any.
func (a *imapAccounts) mountWithoutDots(ctx context.Context, name namespace.Name) (mounted bool, err error) {
	for level, rest := a.Scope.Root, name.Below(a.Scope.Root); ; level, rest = level.Child(rest[0]), rest[1:] {
		stored := a.destination.Stored(level)
		if other := replaceRefusedCharacters(stored, a.destination.Product() != product.Cyrus); other != stored {
			for name := range a.source.Listing.Mailboxes {
				if other.Contains(a.destination.Stored(name)) {
					return false, nil // That name is taken.
				}
			}
			err := a.Syncer.UpdateAttributes(ctx, []namespace.Name{level}, func(_ namespace.Name, at *mailsync.Attributes) { at.StoredAs = other.String() })
			if err != nil {
				return false, err
			}
			a.destination.Mounts[level], mounted = other, true
		}
		if len(rest) == 0 {
			return mounted, nil
		}
	}
}

func replaceRefusedCharacters(name namespace.Name, includesDot bool) namespace.Name {
	levels := name.Below(name.Root())
	for i := range levels {
		levels[i] = strings.Map(func(r rune) rune {
			if r == '.' && includesDot {
				return dotReplacement
			} else if r < ' ' || r == unicode.MaxASCII {
				return controlReplacement
			}
			return r
		}, levels[i])
	}
	return name.Root().Child(levels...)
}
