package mailsync_test

import (
	"context"
	"errors"
	"io"
	"maps"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/test/memstore"
)

var inbox = namespace.Inbox("ann")

// A fixture is two servers, and the journal that outlives each syncer.
type fixture struct {
	*testing.T
	source, destination *memstore.Server
	journal             mailsync.Checkpoints
	// gate, if set, sees each request first, and may fail it.
	gate func(r *memstore.Request, apply func() error) error
}

func (*fixture) StartMailbox(namespace.Name, int, int) {}
func (*fixture) CountCopied(int64)                     {}
func (*fixture) CountAdopted(int64)                    {}
func (*fixture) Warnf(string, ...any)                  {}

func newFixture(t *testing.T, bodies string) *fixture {
	f := &fixture{T: t, source: memstore.NewServer("source"), destination: memstore.NewServer("destination"), journal: mailsync.Checkpoints{}}
	f.destination.Features.Control = true
	f.source.Create(inbox).Validity = 7
	deliver(f.source, inbox, bodies)
	return f
}

func deliver(s *memstore.Server, name namespace.Name, bodies string) {
	for body := range strings.FieldsSeq(bodies) {
		s.Create(name).Append(body, "", 0)
	}
}

// startWorker returns a syncer that continues from the journal.
func (f *fixture) startWorker() *mailsync.Syncer {
	gate := func(_ context.Context, r *memstore.Request, apply func() error) error {
		if f.gate == nil {
			return apply()
		}
		return f.gate(r, apply)
	}
	covers := func(namespace.Name) bool { return true }
	source, destination := &memstore.Session{Server: f.source, Covers: covers, Gate: gate}, &memstore.Session{Server: f.destination, Covers: covers, Gate: gate}
	s := &mailsync.Syncer{
		Source: source, Destination: destination, Observer: f, Policy: mailsync.Policy{KeepUIDs: true}, Root: inbox,
		Transfer: func(ctx context.Context, b mailsync.Batch) (mailsync.Receipt, error) {
			return destination.CopyFrom(ctx, source, b)
		},
		Journal: func(_ context.Context, changed mailsync.Checkpoints) error { maps.Copy(f.journal, changed); return nil },
		Fence:   func(context.Context) error { return nil },
	}
	checkpoints := maps.Clone(f.journal)
	for name, c := range checkpoints {
		c.Interrupted = true
		checkpoints[name] = c
	}
	s.Load(checkpoints)
	return s
}

func (f *fixture) sync(s *mailsync.Syncer) *mailsync.Syncer {
	f.Helper()
	if err := errors.Join(s.Pass(f.Context(), mailsync.Copy), s.Pass(f.Context(), mailsync.Final)); err != nil {
		f.Fatal(err)
	}
	return s
}

func (f *fixture) expect(name namespace.Name, expected string) {
	f.Helper()
	var got []string
	if m := f.destination.Mailboxes[name]; m != nil {
		for _, message := range m.Messages {
			got = append(got, message.Body+message.Flags)
		}
	}
	if strings.Join(got, " ") != expected {
		f.Errorf("%s holds %q, expected %q", name, got, expected)
	}
}

func expunge(s *memstore.Server, body string) {
	s.Mailboxes[inbox].Expunge(func(m memstore.Message) bool { return m.Body == body })
}

func TestOnlyARollbackKeepsWhatTheSourceLacks(t *testing.T) {
	for _, test := range []struct {
		name              string
		change            func(*fixture, memstore.Backup)
		evidence          string
		visible, retained string
	}{
		{"an expunge", func(f *fixture, _ memstore.Backup) { expunge(f.source, "c") }, "", "a b", "c"},
		{"a restore", func(f *fixture, b memstore.Backup) { f.source.Restore(b) }, "next UID has decreased", "a b c", ""},
		{"a restore and new mail", func(f *fixture, b memstore.Backup) { f.source.Restore(b); deliver(f.source, inbox, "x y") }, "UID 3 now denotes", "a b c x y", ""},
		{"lost storage", func(f *fixture, _ memstore.Backup) {
			f.source.Restore(memstore.Backup{})
			deliver(f.source, inbox, "x")
		}, "is not the mailbox", "a b c x", ""},
		{"a restore that left no evidence", func(f *fixture, b memstore.Backup) {
			f.source.Restore(b)
			deliver(f.source, inbox, "x y")
			expunge(f.source, "x")
			expunge(f.source, "y")
		}, "", "a", "b c"},
	} {
		for _, sameWorker := range []bool{true, false} {
			f := newFixture(t, "a")
			backup := f.source.Backup()
			deliver(f.source, inbox, "b c")
			s := f.sync(f.startWorker())
			if test.change(f, backup); !sameWorker {
				s = f.startWorker()
			}
			if f.sync(s); !strings.Contains(s.Rollback, test.evidence) || (s.Rollback == "") != (test.evidence == "") {
				t.Errorf("%s: the evidence is %q", test.name, s.Rollback)
			}
			f.expect(inbox, test.visible)
			f.expect(s.Retention(), test.retained)
		}
	}
}

// Without a control interface the two sides have different UIDs, so that a witness is found by its date and bytes.
func TestASweepTakesNoOrdinaryChangeForARollback(t *testing.T) {
	sent := inbox.Child("Sent")
	for _, test := range []struct {
		name     string
		change   func(*fixture)
		expected string
	}{
		{"an expunge on the stale copy", func(f *fixture) { expunge(f.source, "c") }, "b c"},
		{"RENAME INBOX", func(f *fixture) {
			f.destination.Mailboxes[inbox.Child("Old")] = f.destination.Mailboxes[inbox]
			delete(f.destination.Mailboxes, inbox)
			f.destination.Create(inbox)
		}, ""},
		{"a mailbox that is replaced between two reads", func(f *fixture) {
			f.gate = func(r *memstore.Request, apply func() error) error {
				if r.Mailbox == sent && r.Server == f.source {
					f.gate = nil
					delete(f.destination.Mailboxes, sent)
					deliver(f.destination, sent, "x")
				}
				return apply()
			}
		}, "b c"},
	} {
		f := newFixture(t, "a b c")
		f.destination.Features.Control = false
		deliver(f.source, sent, "s")
		f.journal = f.sync(f.startWorker()).Switch()
		expunge(f.destination, "a")
		test.change(f)
		s := f.startWorker()
		if err := s.Pass(t.Context(), mailsync.Sweep); err != nil || s.Rollback != "" {
			t.Errorf("%s: the error is %v, and the evidence %q", test.name, err, s.Rollback)
		}
		f.expect(inbox, test.expected)
	}
}

// The first worker's write is delayed until the user has undone its cause, and a second worker has finished.
func TestADelayedWriteChangesNothing(t *testing.T) {
	work := inbox.Child("Work")
	for verb, test := range map[string]struct{ cause, undo func(*fixture) }{
		"store": {
			func(f *fixture) { f.source.Mailboxes[work].SetFlags(0, `\Deleted`) },
			func(f *fixture) { f.source.Mailboxes[work].SetFlags(0, "") },
		},
		"rename": {
			func(f *fixture) { delete(f.source.Mailboxes, work) },
			func(f *fixture) { deliver(f.source, work, "w") },
		},
	} {
		f := newFixture(t, "a")
		deliver(f.source, work, "w")
		first := f.sync(f.startWorker())
		test.cause(f)
		var delayed func() error
		f.gate = func(r *memstore.Request, apply func() error) error {
			if r.Verb == verb {
				delayed, first.Fence = apply, func(context.Context) error { return io.EOF }
				return memstore.ErrDisconnected
			}
			return apply()
		}
		if err := first.Pass(t.Context(), mailsync.Copy); !errors.Is(err, io.EOF) {
			t.Fatalf("%s: got %v", verb, err)
		}
		f.gate = nil
		test.undo(f)
		f.sync(f.startWorker())
		_ = delayed() // It may fail, or do nothing.
		f.expect(work, "w")
	}
}

func TestARefusalIsAttributedToOneMessage(t *testing.T) {
	f := newFixture(t, "a b c d bad e f g")
	f.gate = func(r *memstore.Request, apply func() error) error {
		if strings.Contains(strings.Join(r.Bodies, " "), "bad") {
			return wire.No("", "Message contains invalid header")
		}
		return apply()
	}
	if blamed, ok := errors.AsType[*mailsync.MessageError](f.startWorker().Pass(t.Context(), mailsync.Copy)); !ok || blamed.UID != 5 {
		t.Errorf("got %v", blamed)
	}
}

func TestOneNewMessageCostsTheSameRequestsInAnyMailbox(t *testing.T) {
	var counts []int
	for _, size := range []int{2, 3000} {
		f := newFixture(t, strings.Repeat("m ", size))
		s, requests := f.sync(f.startWorker()), 0
		deliver(f.source, inbox, "new")
		f.gate = func(r *memstore.Request, apply func() error) error {
			requests += 1 + len(r.Bodies)
			return apply()
		}
		f.sync(s)
		counts = append(counts, requests)
	}
	if counts[0] != counts[1] {
		t.Errorf("the counts are %v", counts)
	}
}

func TestNewMailboxesAreResetInOneRequest(t *testing.T) {
	f, resetCount := newFixture(t, "a"), 0
	names := []namespace.Name{inbox, inbox.Child("Sent"), inbox.Child("Work"), inbox.Child("Work", "2026")}
	for i, name := range names {
		deliver(f.source, name, "b")
		f.source.Mailboxes[name].Validity = uint32(100 + i)
	}
	f.gate = func(r *memstore.Request, apply func() error) error {
		if r.Verb == "reset" {
			resetCount++
		}
		return apply()
	}
	f.sync(f.startWorker())
	for _, name := range names {
		if actual, expected := f.destination.Mailboxes[name].Validity, f.source.Mailboxes[name].Validity; actual != expected {
			t.Errorf("%s has the UIDVALIDITY %d, expected %d", name, actual, expected)
		}
	}
	if resetCount != 1 {
		t.Errorf("%d requests, expected 1", resetCount)
	}
}
