package imapenv

import (
	"context"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailstate"
	"github.com/imapproxy/imapproxy/internal/ops/mailstore"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/internal/ops/move"
)

// A flagFilter is the source, without the flags that would make the destination refuse a message.
type flagFilter struct {
	*mailstore.Account
	accounts *imapAccounts
	// isAccepted caches the destination's answer for each flag.
	isAccepted map[string]bool
}

func (f *flagFilter) Read(ctx context.Context, name namespace.Name, skip wire.UIDSet) (mailstate.Snapshot, error) {
	snapshot, err := f.Account.Read(ctx, name, skip)
	if err != nil {
		return snapshot, err
	}
	return f.filter(ctx, name, snapshot)
}

func (f *flagFilter) ReadChanges(ctx context.Context, name namespace.Name, uids wire.UIDSet, since int64) (mailstate.Snapshot, error) {
	snapshot, err := f.Account.ReadChanges(ctx, name, uids, since)
	if err != nil {
		return snapshot, err
	}
	return f.filter(ctx, name, snapshot)
}

func (f *flagFilter) filter(ctx context.Context, name namespace.Name, snapshot mailstate.Snapshot) (_ mailstate.Snapshot, err error) {
	if f.accounts.With != "" && f.accounts.role != mailsync.Sweep {
		return snapshot, nil
	}
	filtered, isShared := map[string]string{}, true // Few lists of flags differ.
	for i, m := range snapshot.Index {
		flags, known := filtered[m.Flags]
		if !known {
			if flags, err = f.removeRefused(ctx, name, m); err != nil {
				return snapshot, err
			}
			filtered[m.Flags] = flags
		}
		if flags == m.Flags {
			continue
		} else if isShared { // The account caches the index.
			snapshot.Index, isShared = slices.Clone(snapshot.Index), false
		}
		snapshot.Index[i].Flags = flags
	}
	return snapshot, nil
}

func (f *flagFilter) removeRefused(ctx context.Context, name namespace.Name, m mailstate.Message) (string, error) {
	var kept []string
	for flag := range strings.FieldsSeq(m.Flags) {
		accepted, known := f.isAccepted[flag]
		if a := f.accounts; !known {
			var err error
			if accepted, err = a.destination.NewProber().AcceptsFlag(ctx, flag); err != nil {
				return "", err
			}
			f.isAccepted[flag] = accepted
		}
		if accepted {
			kept = append(kept, flag)
		} else {
			f.accounts.RecordAlteration(move.LossFlags, name, "backend %s does not take the flag %q", f.accounts.Backend, flag)
		}
	}
	return strings.Join(kept, " "), nil
}
