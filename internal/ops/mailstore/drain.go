package mailstore

import (
	"context"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailstate"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
)

// ExpungeCopied expunges each message of a mailbox whose copy on target has the same bytes. copyOf has the UID of each copy.
func ExpungeCopied(ctx context.Context, origin, target *Account, name namespace.Name, copyOf map[uint32]uint32) error {
	source, err := origin.Read(ctx, name, nil)
	if err != nil {
		return err
	}
	destination, err := target.ReadStatus(ctx, name)
	if err != nil {
		return err
	}
	// The digests are compared here, so that the expunge does not rest on what a sweep has chosen to read back.
	from, to := mailsync.Ref{Name: name, Validity: source.Validity}, mailsync.Ref{Name: name, Validity: destination.Validity}
	var copyUIDs wire.UIDSet
	for _, uid := range copyOf {
		copyUIDs.Add(uid)
	}
	originals, err := origin.ReadDigests(ctx, from, source.Index.UIDs())
	if err != nil {
		return err
	}
	copies, err := target.ReadDigests(ctx, to, copyUIDs.Sorted())
	if err != nil {
		return err
	}
	verified := source.Index.Filter(func(m mailstate.Message) bool {
		return originals[m.UID] != mailsync.Digest{} && originals[m.UID] == copies[copyOf[m.UID]]
	})
	for i, m := range verified {
		if !slices.Contains(strings.Fields(m.Flags), `\Deleted`) {
			verified[i].Flags = strings.TrimSpace(`\Deleted ` + m.Flags)
		}
	}
	if err := origin.SetFlags(ctx, from, verified); err != nil {
		return err
	}
	return origin.Expunge(ctx, from, verified.UIDs())
}
