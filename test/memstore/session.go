package memstore

import (
	"context"
	"crypto/sha256"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailstate"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
)

// ErrDisconnected is the failure of a session's connection.
var ErrDisconnected = errors.New("the connection was lost")

// A Request describes an operation to a [Gate].
type Request struct {
	Server  *Server
	Verb    string
	Mailbox namespace.Name
	IsWrite bool
	// Bodies are the messages that the operation adds to a mailbox that clients can see.
	Bodies []string
}

// A Gate is the network. It calls apply at most once, and may delay or fail.
type Gate func(ctx context.Context, r *Request, apply func() error) error

// A Session implements [mailsync.Store].
type Session struct {
	Server *Server
	// Covers selects the mailboxes that are listed.
	Covers func(namespace.Name) bool
	// Gate may be nil.
	Gate Gate

	epoch             int
	connected, failed bool
}

// IsStale reports whether the server has been restarted since the session was opened.
func (s *Session) IsStale() bool { return s.epoch != s.Server.epoch }

// IsUsable reports whether the session is open, and has met no failure.
func (s *Session) IsUsable() bool { return s.connected && !s.failed }

func (s *Session) send(ctx context.Context, r *Request, apply func() error) error {
	if s.failed || !s.connected {
		return ErrDisconnected
	}
	err := s.pass(ctx, r, func() error {
		if s.IsStale() {
			return ErrDisconnected
		}
		return apply()
	})
	s.failed = errors.Is(err, ErrDisconnected)
	return err
}

func (s *Session) pass(ctx context.Context, r *Request, apply func() error) error {
	if r.Server = s.Server; s.Gate == nil {
		return apply()
	}
	return s.Gate(ctx, r, apply)
}

// withMailbox sends an operation on a mailbox. A zero UIDVALIDITY matches any.
func (s *Session) withMailbox(ctx context.Context, r *Request, ref mailsync.Ref, apply func(*Mailbox) error) error {
	r.Mailbox = ref.Name
	return s.send(ctx, r, func() error {
		switch m := s.Server.Mailboxes[ref.Name]; {
		case m == nil:
			return mailsync.ErrNotFound
		case ref.Validity != 0 && ref.Validity != m.Validity:
			return mailsync.ErrConflict
		default:
			return apply(m)
		}
	})
}

func newWrite(verb string) *Request { return &Request{Verb: verb, IsWrite: true} }

// Backend implements [mailsync.Store], as do the methods that follow.
func (s *Session) Backend() string { return s.Server.Name }

// Connect reports a restart of the server, and a failed connection.
func (s *Session) Connect(ctx context.Context) (interrupted bool, err error) {
	err = s.pass(ctx, &Request{Verb: "connect"}, func() error {
		interrupted = s.connected && (s.failed || s.IsStale())
		s.epoch, s.connected, s.failed = s.Server.epoch, true, false
		return nil
	})
	return interrupted, err
}

// Fork opens a second session.
func (s *Session) Fork(ctx context.Context) (mailsync.Store, error) {
	fork := &Session{Server: s.Server, Covers: s.Covers, Gate: s.Gate}
	if _, err := fork.Connect(ctx); err != nil {
		return nil, err
	}
	return fork, nil
}

// Disconnect ends the session.
func (s *Session) Disconnect() { s.connected = false }

// List omits retention mailboxes.
func (s *Session) List(ctx context.Context) (map[namespace.Name]bool, error) {
	names := map[namespace.Name]bool{}
	return names, s.send(ctx, &Request{Verb: "list"}, func() error {
		for name := range s.Server.Mailboxes {
			if !name.IsRetention() && s.Covers(name) {
				names[name] = true
			}
		}
		return nil
	})
}

func (s *Session) statusOf(m *Mailbox) mailstate.Status {
	if s.Server.NoModSeq {
		return mailstate.Status{Validity: m.Validity, Next: m.Next, Messages: len(m.Messages)}
	}
	return mailstate.Status{Validity: m.Validity, Next: m.Next, Messages: len(m.Messages), ModSeq: m.ModSeq, TracksFlags: true}
}

// ReadStatus returns a mailbox's counters.
func (s *Session) ReadStatus(ctx context.Context, name namespace.Name) (status mailstate.Status, err error) {
	err = s.withMailbox(ctx, &Request{Verb: "status"}, mailsync.Ref{Name: name}, func(m *Mailbox) error {
		status = s.statusOf(m)
		return nil
	})
	return status, err
}

// Read returns a snapshot.
func (s *Session) Read(ctx context.Context, name namespace.Name, skip wire.UIDSet) (snapshot mailstate.Snapshot, err error) {
	err = s.withMailbox(ctx, &Request{Verb: "read"}, mailsync.Ref{Name: name}, func(m *Mailbox) error {
		snapshot = mailstate.Snapshot{Status: s.statusOf(m), QResync: !s.Server.NoModSeq, Index: make(mailstate.Index, 0, len(m.Messages))}
		for _, message := range m.Messages {
			if s.Server.NoModSeq {
				message.ModSeq = 0
			}
			if skip.Has(message.UID) {
				snapshot.Skipped.Add(message.UID)
			} else {
				snapshot.Index = append(snapshot.Index, message.Message)
			}
		}
		return nil
	})
	return snapshot, err
}

// ReadDigests hashes messages.
func (s *Session) ReadDigests(ctx context.Context, ref mailsync.Ref, uids wire.UIDSet) (map[uint32]mailsync.Digest, error) {
	digests := map[uint32]mailsync.Digest{}
	return digests, s.withMailbox(ctx, &Request{Verb: "digests"}, ref, func(m *Mailbox) error {
		for _, message := range m.Messages {
			if uids.Has(message.UID) {
				digests[message.UID] = sha256.Sum256([]byte(message.Body))
			}
		}
		return nil
	})
}

// ReadFeatures returns the server's features.
func (s *Session) ReadFeatures(context.Context) mailsync.Features { return s.Server.Features }

// RestartsUIDs reports what Reset will do.
func (s *Session) RestartsUIDs(_ context.Context, name namespace.Name) bool {
	return !s.Server.KeepsInboxNextUID || !name.IsRoot()
}

// Create creates a mailbox.
func (s *Session) Create(ctx context.Context, name namespace.Name) error {
	return s.send(ctx, &Request{Verb: "create", Mailbox: name, IsWrite: true}, func() error {
		s.Server.Create(name)
		return nil
	})
}

// Rename renames a mailbox that has no children.
func (s *Session) Rename(ctx context.Context, from, to namespace.Name) error {
	return s.withMailbox(ctx, newWrite("rename"), mailsync.Ref{Name: from}, func(m *Mailbox) error {
		if s.Server.Mailboxes[to] != nil {
			return wire.No("ALREADYEXISTS", "Mailbox already exists")
		}
		s.Server.Mailboxes[to] = m
		delete(s.Server.Mailboxes, from)
		return nil
	})
}

// Delete deletes a mailbox.
func (s *Session) Delete(ctx context.Context, name namespace.Name) error {
	return s.withMailbox(ctx, newWrite("delete"), mailsync.Ref{Name: name}, func(*Mailbox) error {
		delete(s.Server.Mailboxes, name)
		return nil
	})
}

// SetFlags is conditional only on a server with mod-sequences.
func (s *Session) SetFlags(ctx context.Context, ref mailsync.Ref, messages mailstate.Index) error {
	var unchangedSince int64
	for _, message := range messages {
		unchangedSince = max(unchangedSince, message.ModSeq)
	}
	return s.withMailbox(ctx, newWrite("store"), ref, func(m *Mailbox) error {
		for _, message := range messages {
			if i := m.IndexOf(message.UID); i >= 0 && (unchangedSince == 0 || m.Messages[i].ModSeq <= unchangedSince) {
				m.SetFlags(i, message.Flags)
			}
		}
		return nil
	})
}

// Expunge removes messages that have the flag \Deleted.
func (s *Session) Expunge(ctx context.Context, ref mailsync.Ref, uids wire.UIDSet) error {
	return s.withMailbox(ctx, newWrite("expunge"), ref, func(m *Mailbox) error {
		m.Expunge(func(message Message) bool {
			return uids.Has(message.UID) && strings.Contains(message.Flags, `\Deleted`)
		})
		if slices.ContainsFunc(m.Messages, func(message Message) bool { return uids.Has(message.UID) }) {
			return mailsync.ErrConflict
		}
		return nil
	})
}

// Copy copies messages within the server.
func (s *Session) Copy(ctx context.Context, ref mailsync.Ref, uids wire.UIDSet, to namespace.Name) (map[uint32]uint32, error) {
	copies, r := map[uint32]uint32{}, newWrite("copy")
	return copies, s.withMailbox(ctx, r, ref, func(m *Mailbox) error {
		target := s.Server.Mailboxes[to]
		if target == nil {
			return wire.No("TRYCREATE", "Mailbox does not exist")
		}
		for _, message := range slices.Clone(m.Messages) {
			if !uids.Has(message.UID) {
				continue
			}
			if copies[message.UID] = target.Append(message.Body, message.Flags, message.Date); !to.IsRetention() {
				r.Bodies = append(r.Bodies, message.Body)
			}
		}
		return nil
	})
}

// ToggleFlag only increases mod-sequences.
func (s *Session) ToggleFlag(ctx context.Context, ref mailsync.Ref, message mailstate.Message, count int) error {
	return s.withMailbox(ctx, newWrite("toggle"), ref, func(m *Mailbox) error {
		if i := m.IndexOf(message.UID); i >= 0 {
			m.ModSeq += 2 * int64(count)
			m.Messages[i].ModSeq = m.ModSeq
		}
		return nil
	})
}

// Reset is one request, which stops at the first conflict. It reports that skipped UIDs vanish.
func (s *Session) Reset(ctx context.Context, resets map[mailsync.Ref]mailsync.Reset) (reportsSkips bool, err error) {
	refs := slices.SortedFunc(maps.Keys(resets), func(a, b mailsync.Ref) int { return strings.Compare(a.Name.Key(), b.Name.Key()) })
	return true, s.withMailbox(ctx, newWrite("reset"), refs[0], func(*Mailbox) error {
		for _, ref := range refs {
			m := s.Server.Mailboxes[ref.Name]
			if m == nil || m.Validity != ref.Validity || len(m.Messages) > 0 {
				return mailsync.ErrConflict
			}
			if m.Validity, m.ModSeq = resets[ref].Validity, max(m.ModSeq, resets[ref].ModSeq); s.RestartsUIDs(ctx, ref.Name) {
				m.Next = 1
			}
		}
		return nil
	})
}

// Raise never lowers a counter.
func (s *Session) Raise(ctx context.Context, ref mailsync.Ref, r mailsync.Raise) error {
	return s.withMailbox(ctx, newWrite("raise"), ref, func(m *Mailbox) error {
		m.Next, m.ModSeq = max(m.Next, r.Next), max(m.ModSeq, r.ModSeq)
		return nil
	})
}

// SetValidity changes the UIDVALIDITY.
func (s *Session) SetValidity(ctx context.Context, ref mailsync.Ref, validity uint32) error {
	return s.withMailbox(ctx, newWrite("validity"), ref, func(m *Mailbox) error {
		m.Validity = validity
		return nil
	})
}

// CopyFrom is a [mailsync.Transfer] from source to s.
func (s *Session) CopyFrom(ctx context.Context, source *Session, b mailsync.Batch) (mailsync.Receipt, error) {
	receipt, batch := mailsync.Receipt{Copies: map[uint32]uint32{}, Digests: map[uint32]mailsync.Digest{}}, []Message(nil)
	fillBelow := func(next uint32) {
		for ; b.Fill.First != 0 && b.Fill.First < next; b.Fill.First++ {
			batch = append(batch, Message{mailstate.Message{UID: b.Fill.First, Flags: `\Deleted \Seen`, Date: 946684800}, mailsync.Filler})
		}
	}
	var digests []mailsync.Digest
	r := newWrite("append")
	err := source.withMailbox(ctx, &Request{Verb: "fetch"}, b.Source, func(m *Mailbox) error {
		for _, message := range b.Messages {
			i := m.IndexOf(message.UID)
			if i < 0 {
				return mailsync.ErrConflict
			}
			if fillBelow(message.UID); b.Fill.First != 0 {
				b.Fill.First++
			}
			body := m.Messages[i].Body
			receipt.Digests[message.UID] = sha256.Sum256([]byte(body))
			batch, digests, r.Bodies = append(batch, Message{message, body}), append(digests, receipt.Digests[message.UID]), append(r.Bodies, body)
		}
		fillBelow(b.Fill.Last + 1)
		return nil
	})
	if err == nil {
		err = b.Commit(digests)
	}
	if err != nil {
		return mailsync.Receipt{}, err
	}
	var validity uint32
	err = s.withMailbox(ctx, r, mailsync.Ref{Name: b.Destination.Name}, func(m *Mailbox) error { // APPEND names no UIDVALIDITY.
		for _, message := range batch {
			receipt.Copies[message.UID] = m.Append(message.Body, message.Flags, message.Date)
		}
		validity = m.Validity
		return nil
	})
	if err == nil && validity != b.Destination.Validity {
		err = mailsync.ErrConflict
	}
	if err != nil {
		return mailsync.Receipt{}, err
	}
	return receipt, nil
}

// ReadStatuses is one request.
func (s *Session) ReadStatuses(ctx context.Context, names []namespace.Name) (map[namespace.Name]mailstate.Status, error) {
	statuses := map[namespace.Name]mailstate.Status{}
	return statuses, s.send(ctx, &Request{Verb: "statuses"}, func() error {
		for _, name := range names {
			if m := s.Server.Mailboxes[name]; m != nil {
				statuses[name] = s.statusOf(m)
			}
		}
		return nil
	})
}

// ReadChanges filters a snapshot.
func (s *Session) ReadChanges(ctx context.Context, name namespace.Name, uids wire.UIDSet, since int64) (mailstate.Snapshot, error) {
	snapshot, err := s.Read(ctx, name, nil)
	snapshot.Index = snapshot.Index.Filter(func(m mailstate.Message) bool { return uids.Has(m.UID) || since != 0 && m.ModSeq > since })
	return snapshot, err
}

// ListUIDs returns the UIDs of a mailbox.
func (s *Session) ListUIDs(ctx context.Context, ref mailsync.Ref) (uids wire.UIDSet, err error) {
	err = s.withMailbox(ctx, &Request{Verb: "search"}, ref, func(m *Mailbox) error {
		for _, message := range m.Messages {
			uids.Add(message.UID)
		}
		return nil
	})
	return uids, err
}

// Advance is one request for each mailbox.
func (s *Session) Advance(ctx context.Context, targets map[mailsync.Ref]mailstate.Status) error {
	for _, ref := range slices.SortedFunc(maps.Keys(targets), func(a, b mailsync.Ref) int { return strings.Compare(a.Name.Key(), b.Name.Key()) }) {
		if err := s.withMailbox(ctx, newWrite("advance"), ref, func(m *Mailbox) error {
			m.Validity, m.Next = targets[ref].Validity, max(m.Next, targets[ref].Next)
			return nil
		}); err != nil {
			return err
		}
	}
	return nil
}
