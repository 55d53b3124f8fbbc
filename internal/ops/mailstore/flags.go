package mailstore

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// ReadSeen returns the UIDs that have the flag \Seen, in order, unless the user may not read the mailbox.
func (s *Account) ReadSeen(name namespace.Name) (seen wire.UIDSet, isReadable bool, err error) {
	if s.open(name, false) != nil {
		return nil, false, s.Failure()
	}
	seen, err = s.Search("SEEN")
	return seen.Sorted(), true, cmp.Or(err, s.Deselect())
}

// SetSeen sets or clears \Seen, by UID. It reports whether it tried to change
// any, and whether they are now as expected.
func (s *Account) SetSeen(mailbox string, expected map[uint32]bool) (changed, same bool, err error) {
	if _, err := s.Select(mailbox, false); err != nil {
		return false, false, s.Failure()
	}
	defer func() { err = cmp.Or(err, s.Unselect()) }()
	for {
		seen, err := s.Search("SEEN")
		if err != nil {
			return changed, false, err
		}
		has := map[uint32]bool{}
		for uid := range seen.All() {
			has[uid] = true
		}
		wrong := map[string][]uint32{}
		for uid, isSeen := range expected {
			if sign := map[bool]string{true: "+", false: "-"}[isSeen]; isSeen != has[uid] {
				wrong[sign] = append(wrong[sign], uid)
			}
		}
		if len(wrong) == 0 || changed {
			return changed, len(wrong) == 0, nil
		}
		changed = true
		for sign, uids := range wrong {
			if err := s.storeFlags(uids, sign+`FLAGS.SILENT (\Seen)`); err != nil {
				return true, false, err
			}
		}
	}
}

// storeFlags changes flags in the selected mailbox. The caller checks the result, since an OK may have done nothing.
func (s *Account) storeFlags(uids []uint32, change string) error {
	var commands [][]byte
	for set := range setOf(uids).Batches(uidsPerCommand) {
		commands = append(commands, fmt.Appendf(nil, "UID STORE %s %s", set, change))
	}
	_, err := s.DoAll(commands)
	return err
}

// AcceptsFlag reports false if the server would refuse a message that has flag. A STORE in a read-only mailbox changes nothing, but is parsed.
func (s Prober) AcceptsFlag(ctx context.Context, flag string) (accepted bool, err error) {
	if strings.HasPrefix(flag, `\`) {
		return slices.ContainsFunc([]string{`\Answered`, `\Deleted`, `\Draft`, `\Flagged`, `\Seen`}, func(standard string) bool { return strings.EqualFold(flag, standard) }), nil
	}
	if err := s.EnsureConnected(ctx); err != nil {
		return false, err
	}
	accepted = true
	err = s.run(ctx, func() error {
		if s.Product() != product.Dovecot || s.open(namespace.Inbox(s.View.Viewer().User), false) != nil {
			return s.Failure()
		}
		status, err := s.Do([]byte("UID STORE 1 +FLAGS.SILENT (" + flag + ")"))
		accepted = status.Kind != "BAD" && status.Code != "CANNOT"
		return cmp.Or(err, s.Deselect())
	})
	return accepted, err
}
