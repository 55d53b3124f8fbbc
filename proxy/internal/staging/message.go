package staging

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
)

var errConflict = errors.New("the staged message was changed concurrently")

// A stagedMessage is the state of a message before it is copied.
type stagedMessage struct {
	uids   wire.UIDSet // of one UID
	size   int64
	modSeq string // empty without CONDSTORE
	flags  []string
	// exists is false if the message has been expunged.
	exists bool
}

func (r *relocation) fetchMessage(uid uint32) (m stagedMessage, err error) {
	m.uids.Add(uid)
	items := "FLAGS RFC822.SIZE"
	if r.source.Capabilities.Has("CONDSTORE") {
		items += " MODSEQ"
	}
	err = transfer.FetchItems(r.source.Conn, m.uids.String(), items, func(fetched uint32, values map[string][]byte) (err error) {
		if size, isReply := values["RFC822.SIZE"]; fetched == uid && isReply {
			m.exists, m.modSeq = true, strings.Trim(string(values["MODSEQ"]), "()")
			m.flags = strings.Fields(transfer.SortFlags(string(values["FLAGS"])))
			m.size, err = strconv.ParseInt(string(size), 10, 64)
		}
		return err
	})
	return m, err
}

// relocateMessage moves one message to the mailbox to. An error is a refusal only if nothing was copied.
func (r *relocation) relocateMessage(uid uint32, to *locator.Mailbox) error {
	// After a conflict another proxy has usually relocated it, and the messages that follow must not wait for a retry.
	for attempt := 1; ; attempt++ {
		if err := r.tryRelocateMessage(uid, to); !errors.Is(err, errConflict) || attempt == maxAttempts {
			return err
		}
	}
}

// maxAttempts limits the attempts at one message that end in a conflict.
const maxAttempts = 3

// tryRelocateMessage returns errConflict only if it has left no duplicate.
func (r *relocation) tryRelocateMessage(uid uint32, to *locator.Mailbox) error {
	m, err := r.fetchMessage(uid)
	if err != nil || !m.exists {
		return hideRefusal(err)
	}
	if slices.Contains(m.flags, relocatedKeyword) {
		if m, err = r.waitForExpunge(m, time.Now().Add(markLease)); err == nil && m.exists {
			err = r.source.Remove(m.uids)
		}
		return hideRefusal(err)
	}
	if r.skipsCopies {
		if found, err := r.findCopy(m, to); found || err != nil {
			return hideRefusal(err)
		}
	}
	copied, err := r.account.Mailboxes.Copy(transfer.CopyExactly, r.source, m.uids, to)
	if !copied.Sources.Has(uid) {
		if status, _ := errors.AsType[wire.Status](err); err == nil || status.Code == "EXPUNGEISSUED" {
			return cmp.Or(hideRefusal(r.source.Must([]byte("NOOP"))), errConflict) // It updates the session's view.
		}
		return err
	}
	// A move that has begun meanwhile may miss the copy.
	copyUID := copied.CopyOf()[uid]
	if err = r.claim(to.Name); err == nil {
		err = r.markRelocated(m, copyUID)
		if err == nil {
			return hideRefusal(r.source.Remove(m.uids))
		} else if !errors.Is(err, errConflict) {
			return hideRefusal(err) // The mark may have been set, so the copy stays.
		}
	}
	removalErr := r.withMailbox(to, false, func(c *backend.Conn, selection backend.Selection) error {
		if errors.Is(err, errExpunged) { // Not only proxies expunge, so this may be the last copy.
			if digests, err := digestCandidates(c, m); err != nil || !hasDuplicate(digests, copyUID) {
				return err
			}
		}
		return (&transfer.Source{Conn: c}).RemoveCopies(selection, copied)
	})
	if removalErr == nil && errors.Is(err, errConflict) {
		return errConflict
	}
	return hideRefusal(errors.Join(err, removalErr))
}

// hideRefusal returns err as an error that [isRefusal] does not match.
func hideRefusal(err error) error {
	if err == nil {
		return nil
	}
	return errors.New(err.Error())
}

// findCopy reports whether the mailbox to has a message with the bytes of m.
func (r *relocation) findCopy(m stagedMessage, to *locator.Mailbox) (found bool, err error) {
	originals, err := transfer.Digests(r.source.Conn, m.uids)
	if err != nil {
		return false, err
	}
	err = r.withMailbox(to, true, func(c *backend.Conn, _ backend.Selection) error {
		digests, err := digestCandidates(c, m)
		found = slices.Contains(slices.Collect(maps.Values(digests)), originals[m.uids[0].First])
		return err
	})
	return found, err
}

// digestCandidates returns the digests of the messages with the size of m in the mailbox that c has selected.
func digestCandidates(c *backend.Conn, m stagedMessage) (map[uint32]transfer.Digest, error) {
	candidates, err := c.Search(fmt.Sprintf("LARGER %d SMALLER %d", max(m.size-1, 0), m.size+1))
	if err != nil {
		return nil, err
	}
	return transfer.Digests(c, candidates.Sorted())
}

// hasDuplicate reports whether another message has the digest of the message uid.
func hasDuplicate(digests map[uint32]transfer.Digest, uid uint32) bool {
	for other, digest := range digests {
		if other != uid && digest == digests[uid] {
			return true
		}
	}
	return false
}

// withMailbox selects m for the length of work, and leaves the staging mailbox selected.
func (r *relocation) withMailbox(m *locator.Mailbox, readOnly bool, work func(*backend.Conn, backend.Selection) error) (err error) {
	c := m.Connection
	if c == r.home {
		if c, err = r.account.Connections.ConnectSecondary(c); err != nil {
			return err
		}
	}
	return r.account.Connections.WithSelected(c, m.BackendName, readOnly, work)
}
