package mailstore

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailstate"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
)

// uidsPerCommand keeps a line within what every server accepts (RFC 7162 section 4).
const uidsPerCommand = 700

const dateTime = "_2-Jan-2006 15:04:05 -0700"

// A selection is the mailbox that is selected. Its name is zero if there is none.
type selection struct {
	name namespace.Name
	backend.Selection
	// Exists is the number of messages at the time of the SELECT.
	Exists   int
	writable bool
}

func (s *Account) open(name namespace.Name, writable bool) error {
	s.selection = selection{}
	encoded, err := s.Encode(name)
	if err != nil {
		return err
	}
	selected, exists, err := s.SelectAndCount(encoded, !writable)
	if err == nil {
		s.selection = selection{name, selected, exists, writable}
	}
	return err
}

// ensureOpen selects a mailbox, unless it is selected.
func (s *Account) ensureOpen(mailbox mailsync.Ref, writable bool) (err error) {
	if writable {
		err = s.unlock(mailbox.Name)
	}
	switch {
	case err != nil:
	case s.selection.name != mailbox.Name || writable && !s.selection.writable:
		err = s.open(mailbox.Name, writable || s.isFork)
	case s.isFork:
		err = s.Must([]byte("NOOP"))
	}
	if err == nil && s.selection.UIDValidity != mailbox.Validity {
		return newConflict("its UIDVALIDITY on %s has changed from %d to %d", s.Name, mailbox.Validity, s.selection.UIDValidity)
	}
	return err
}

// Deselect leaves the selected mailbox. STATUS is not for that mailbox (RFC 3501 6.3.10), and some servers hang up if it is deleted.
func (s *Account) Deselect() error {
	if s.selection.name.IsZero() {
		return nil
	}
	s.selection = selection{}
	return s.Unselect()
}

// tracksFlags reports whether every flag change takes a mod-sequence. Another user's \Seen flags may be kept apart.
func (s *Account) tracksFlags(name namespace.Name, modSeq int64) bool {
	return modSeq != 0 && s.IsOwnerOf(name)
}

// ReadStatus implements [mailsync.Store].
func (s *Account) ReadStatus(ctx context.Context, name namespace.Name) (status mailstate.Status, err error) {
	err = s.run(ctx, func() error {
		status, err = s.StatusOf(name)
		return err
	})
	return status, err
}

// StatusOf is ReadStatus for a caller that is inside [Account.Within].
func (s *Account) StatusOf(name namespace.Name) (mailstate.Status, error) {
	encoded, err := s.Encode(name)
	if err = cmp.Or(err, s.Deselect()); err != nil {
		return mailstate.Status{}, err
	}
	values, err := s.Status(encoded, s.listStatusItems()...)
	return s.toStatus(name, values), err
}

func (s *Account) listStatusItems() []string {
	items := []string{"UIDVALIDITY", "UIDNEXT", "MESSAGES"}
	if s.Capabilities.Has("CONDSTORE") {
		items = append(items, "HIGHESTMODSEQ")
	}
	return items
}

func (s *Account) toStatus(name namespace.Name, values map[string]int64) mailstate.Status {
	return mailstate.Status{
		Validity: uint32(values["UIDVALIDITY"]), Next: uint32(values["UIDNEXT"]), Messages: int(values["MESSAGES"]), //nolint:gosec // UIDs have 32 bits.
		ModSeq: values["HIGHESTMODSEQ"], TracksFlags: s.tracksFlags(name, values["HIGHESTMODSEQ"]),
	}
}

// Validity returns a mailbox's UIDVALIDITY, or zero if the server gives none.
func (s *Account) Validity(name namespace.Name) uint32 {
	status, _ := s.StatusOf(name)
	return status.Validity
}

// Read implements [mailsync.Store].
func (s *Account) Read(ctx context.Context, name namespace.Name, skip wire.UIDSet) (snapshot mailstate.Snapshot, err error) {
	err = s.run(ctx, func() error {
		_, writable := s.unlocked[name]
		if err := s.open(name, writable); err != nil {
			return err
		}
		if s.selection.UIDNext == 0 { // RFC 3501 6.3.1 allows for servers that omit it.
			status, err := s.StatusOf(name)
			if err = cmp.Or(err, s.open(name, writable)); err != nil {
				return err
			}
			s.selection.UIDNext = status.Next
		}
		if skip != nil {
			snapshot.Index, snapshot.Skipped, err = s.readIndexExcept(skip)
		} else {
			snapshot.Index, err = s.readIndex()
		}
		return err
	})
	selected := s.selection
	snapshot.Status = mailstate.Status{Validity: selected.UIDValidity, Next: max(selected.UIDNext, 1), Messages: len(snapshot.Index) + snapshot.Skipped.Len(), ModSeq: selected.HighestModSeq}
	if n := len(snapshot.Index); n > 0 {
		snapshot.Next = max(snapshot.Next, snapshot.Index[n-1].UID+1)
	}
	snapshot.ID, snapshot.TracksFlags, snapshot.QResync = selected.ID, s.tracksFlags(name, selected.HighestModSeq), s.Capabilities.Has("QRESYNC")
	return snapshot, err
}

// A cachedIndex has every change up to a mod-sequence.
type cachedIndex struct {
	mailstate.Index
	validity, next uint32
	id             string
	modSeq         int64
}

// readIndex fetches only what has changed since its last call, where mod-sequences allow that.
func (s *Account) readIndex() (index mailstate.Index, err error) {
	now, cached := s.selection, s.indexes[s.selection.name]
	delete(s.indexes, now.name)
	switch {
	case now.UIDNext == 1:
	case len(cached.Index) == 0 || cached.validity != now.UIDValidity || cached.id != now.ID || cached.modSeq > now.HighestModSeq:
		index, err = s.fetchIndex("1:*", "")
	case cached.modSeq == now.HighestModSeq && cached.next == now.UIDNext && len(cached.Index) == now.Exists:
		index = cached.Index
	default:
		index, err = s.updateIndex(cached)
	}
	if err == nil && s.tracksFlags(now.name, now.HighestModSeq) {
		if s.indexes == nil {
			s.indexes = map[namespace.Name]cachedIndex{}
		}
		s.indexes[now.name] = cachedIndex{index, now.UIDValidity, now.UIDNext, now.ID, now.HighestModSeq}
	}
	return index, err
}

func (s *Account) updateIndex(cached cachedIndex) (mailstate.Index, error) {
	changed, err := s.fetchIndex("1:*", fmt.Sprintf(" (CHANGEDSINCE %d)", cached.modSeq))
	if err != nil {
		return nil, err
	}
	present, err := s.Search("ALL")
	if err != nil {
		return nil, err
	}
	index, unchanged := make(mailstate.Index, 0, present.Len()), cached.Index
	for uid := range present.Sorted().All() {
		for len(unchanged) > 1 && unchanged[0].UID < uid {
			unchanged = unchanged[1:]
		}
		m, found := changed.Find(uid)
		if !found {
			m = unchanged[0]
		}
		if m.UID != uid { // Mail has arrived between the two commands.
			return s.fetchIndex("1:*", "")
		}
		index = append(index, m)
	}
	return index, nil
}

// readIndexExcept does not fetch the messages in skip, since that may end the connection.
func (s *Account) readIndexExcept(skip wire.UIDSet) (index mailstate.Index, skipped wire.UIDSet, err error) {
	all, err := s.Search("ALL")
	if err != nil {
		return nil, nil, err
	}
	var selected wire.UIDSet
	for uid := range all.Sorted().All() {
		if skip.Has(uid) {
			skipped.Add(uid)
		} else {
			selected.Add(uid)
		}
	}
	for batch := range selected.Batches(uidsPerCommand) {
		part, err := s.fetchIndex(batch.String(), "")
		if err != nil {
			return nil, nil, err
		}
		index = append(index, part...)
	}
	return index, skipped, nil
}

func (s *Account) fetchIndex(set, modifiers string) (index mailstate.Index, err error) {
	items, sortedFlags := "FLAGS INTERNALDATE RFC822.SIZE", map[string]string{}
	if s.selection.HighestModSeq != 0 {
		items += " MODSEQ"
	}
	err = transfer.FetchChanged(s.Conn, set, items, modifiers, func(uid uint32, values map[string][]byte) error {
		if values["INTERNALDATE"] == nil {
			return nil // An unsolicited flag change, which the next pass will see.
		}
		date, size := wire.NewParser(values["INTERNALDATE"]), wire.NewParser(values["RFC822.SIZE"])
		modSeq := wire.NewParser(bytes.Trim(values["MODSEQ"], "()"))
		when, err := time.Parse(dateTime, date.AString())
		_, zone := when.Zone()
		flags, cached := sortedFlags[string(values["FLAGS"])]
		if !cached { // Few lists differ, so messages share them.
			flags = transfer.SortFlags(string(values["FLAGS"]))
			sortedFlags[string(values["FLAGS"])] = flags
		}
		index = append(index, mailstate.Message{UID: uid, Zone: int32(zone), Flags: flags, Date: when.Unix(), Size: size.Number(), ModSeq: modSeq.Number()}) //nolint:gosec // The offset is less than a day.
		return err
	})
	if errors.As(err, new(wire.Status)) && s.Failure() == nil && len(index) == 0 {
		// Courier refuses 1:* in an empty mailbox.
		if uids, failure := s.Search("ALL"); failure == nil && len(uids) == 0 {
			return nil, nil
		}
	}
	return sortIndex(index), err
}

// sortIndex sorts index by UID, and removes duplicates.
func sortIndex(index mailstate.Index) mailstate.Index {
	slices.SortStableFunc(index, func(a, b mailstate.Message) int { return cmp.Compare(a.UID, b.UID) })
	return slices.CompactFunc(index, func(a, b mailstate.Message) bool { return a.UID == b.UID })
}

// ReadDigests implements [mailsync.Store].
func (s *Account) ReadDigests(ctx context.Context, mailbox mailsync.Ref, uids wire.UIDSet) (digests map[uint32]mailsync.Digest, err error) {
	err = s.run(ctx, func() error {
		if err = s.ensureOpen(mailbox, false); err == nil {
			digests, err = transfer.Digests(s.Conn, uids)
		}
		return err
	})
	return digests, err
}

// FindUnreadable returns the first message outside skip that the server fails to send, or zero.
func (s *Account) FindUnreadable(ctx context.Context, name namespace.Name, skip wire.UIDSet) uint32 {
	// fails reports false if the mailbox could not even be opened.
	fails := func(work func() error) bool {
		return s.EnsureConnected(ctx) == nil && s.Within(ctx, func() error { return s.open(name, false) }) == nil && s.Within(ctx, work) != nil
	}
	var all wire.UIDSet
	if fails(func() (err error) { all, err = s.Search("ALL"); return err }) {
		return 0
	}
	hasUnreadable := func(uids []uint32) bool {
		return fails(func() error {
			_, err := s.fetchIndex(setOf(uids).String(), "")
			if err == nil {
				_, err = transfer.Digests(s.Conn, setOf(uids))
			}
			return err
		})
	}
	for uids := range slices.Chunk(slices.DeleteFunc(slices.Collect(all.Sorted().All()), skip.Has), uidsPerCommand) {
		for len(uids) > 1 && hasUnreadable(uids) {
			if half := len(uids) / 2; hasUnreadable(uids[:half]) {
				uids = uids[:half]
			} else {
				uids = uids[half:]
			}
		}
		if len(uids) == 1 && hasUnreadable(uids) {
			return uids[0]
		}
	}
	return 0
}

func setOf(uids []uint32) (set wire.UIDSet) {
	for _, uid := range uids {
		set.Add(uid)
	}
	return set.Sorted()
}

// FindSuspects is [transfer.FindSuspects] for a mailbox.
func (s *Account) FindSuspects(ctx context.Context, mailbox mailsync.Ref, uids wire.UIDSet, destination product.Product) (suspects wire.UIDSet, err error) {
	err = s.run(ctx, func() error {
		if err = s.ensureOpen(mailbox, false); err == nil {
			suspects, err = transfer.FindSuspects(s.Conn, uids, destination)
		}
		return err
	})
	return suspects, err
}
