package imapenv

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/internal/ops/shell"
)

func (a *imapAccounts) Explain(ctx context.Context, err error) error {
	failed, ok := errors.AsType[*mailsync.MailboxError](err)
	if !ok || ctx.Err() != nil {
		return err
	}
	name, source := failed.Name, a.source.Backend()
	if errors.Is(err, mailsync.ErrStorage) {
		return fmt.Errorf("%w\nCheck the disk and the log of %s", err, a.Backend)
	}
	bad, blamed := errors.AsType[*mailsync.MessageError](err)
	refusal, refused := errors.AsType[wire.Status](err)
	if cmp.Or(refusal.Code, product.ImpliedCode(refusal)) == "OVERQUOTA" {
		return fmt.Errorf("%w\nRaise the quota on %s", err, a.Backend)
	}
	if failure, disconnected := errors.AsType[*backend.Error](err); !blamed && (refused || disconnected && failure.Backend == source) {
		if uid := a.source.FindUnreadable(ctx, name, a.Syncer.Skip[name]); uid != 0 {
			bad, blamed = &mailsync.MessageError{UID: uid}, true
			err = fmt.Errorf("%s: backend %s cannot read UID %d: %w", name, source, uid, failed.Err)
		}
	}
	switch {
	case !blamed && refusal.Code == "SERVERBUG" && name != a.Scope.Root && a.source.Product() == product.Dovecot:
		return fmt.Errorf("%w\nIf that is a file in the user's Maildir, set maildir_stat_dirs = yes on %s. Otherwise repair the mailbox, or keep it where it is, still in reach, with: imapproxy route set %s %[2]s",
			err, source, shell.Quote(name.String()))
	case blamed:
		return fmt.Errorf("%w\nRepair or delete that message, or leave it behind with: --skip %s", err, shell.Quote(fmt.Sprintf("%s:%d", name, bad.UID)))
	case refused && name != a.Scope.Root:
		return fmt.Errorf("%w\nRepair or rename that mailbox, or keep it where it is, still in reach, with: imapproxy route set %s %s", err, shell.Quote(name.String()), source)
	}
	return err
}
