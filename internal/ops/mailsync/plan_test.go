package mailsync

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailstate"
)

func parseSet(text string) (uids wire.UIDSet) {
	_ = uids.UnmarshalText([]byte(text))
	return uids
}

// parseMailbox reads "VALIDITY NEXT UID:BODY...", and returns the digests too.
func parseMailbox(text string) (s mailstate.Snapshot, digests map[uint32]Digest) {
	digests = map[uint32]Digest{}
	if text == "" {
		return s, digests
	}
	_, _ = fmt.Sscan(text, &s.Validity, &s.Next)
	for _, field := range strings.Fields(text)[2:] {
		uid, body, _ := strings.Cut(field, ":")
		if body == "filler" {
			body = Filler
		}
		m := mailstate.Message{UID: parseSet(uid)[0].First, Size: int64(len(body))}
		s.Index, digests[m.UID] = append(s.Index, m), sha256.Sum256([]byte(body))
	}
	return s, digests
}

func formatOperation(op Operation) string {
	switch op := op.(type) {
	case Append:
		if op.Fill.First != 0 {
			return fmt.Sprintf("append %s as %s", op.Messages.UIDs(), wire.UIDSet{op.Fill})
		}
		return "append " + op.Messages.UIDs().String()
	case Remove:
		return map[bool]string{true: "soft-delete ", false: "expunge "}[op.Retain] + op.Messages.UIDs().String()
	case Renumber:
		return "renumber " + op.Messages.UIDs().String()
	case Raise:
		return fmt.Sprint("raise to ", op.Next)
	}
	return strings.TrimPrefix(fmt.Sprintf("%T", op), "mailsync.")
}

func TestPlanDecidesTheFirstWrite(t *testing.T) {
	keep := func(s *State) { s.KeepUIDs, s.Features, s.RestartsUIDs = true, Features{true, true}, new(true) }
	with := func(changes ...func(*State)) []func(*State) { return changes }
	sweep, final := func(s *State) { s.Role = Sweep }, func(s *State) { s.Role = Final }
	for _, test := range []struct {
		name, source, destination, owned string
		changes                          []func(*State)
		expected                         string
	}{
		{"a new mailbox", "1 2 1:a", "", "", nil, "CreateMailbox"},
		{"new mail", "1 9 1:a 5:b 8:c", "2 2 1:a", "1", nil, "append 5,8"},
		{"an equal mailbox", "1 9 5:a", "2 2 1:a", "1", nil, ""},
		{"a copy of what the source lacks", "1 3 2:b", "2 3 1:a 2:b", "1:2", nil, "soft-delete 1"},
		{"the same without retention", "1 3 2:b", "2 3 1:a 2:b", "1:2", with(func(s *State) { s.HardDelete = true }), "expunge 1"},
		{"the destination's own mail", "1 3 2:b", "2 3 1:a 2:b", "2", nil, ""},
		{"a filler after a crash", "1 3 2:b", "2 3 1:filler 2:b", "", nil, "expunge 1"},
		{"a deleted mailbox", "", "2 3 1:a 2:own", "1", nil, "soft-delete 1"},
		{"its empty copy", "", "2 3", "1:2", with(func(s *State) { s.Checkpoint.Created = true }), "DeleteMailbox"},
		{"an empty mailbox of the destination's", "", "2 3", "", nil, ""},
		{"a takeover", "1 2 1:a", "2 2 1:a", "1", with(func(s *State) { s.Checkpoint.Interrupted = true }), "Invalidate"},

		{"a reset", "1 2 1:a", "2 1", "", with(keep), "Reset"},
		{"copies before a reset", "1 3 2:b", "2 3 1:a 2:b", "1:2", with(keep), "soft-delete 1; expunge 2"},
		{"own mail prevents a reset", "1 2 1:a", "2 2 1:own", "", with(keep), "append 1"},
		{"so does a rollback", "1 2 1:a", "1 5 1:a", "", with(keep, func(s *State) { s.Checkpoint.Diverged = true }), ""},
		{"gaps are filled", "1 9 2:a 5:b", "1 1", "", with(keep), "append 2,5 as 1:5; append  as 6:8"},
		{"long ones are skipped", "1 501 500:a", "1 1", "", with(keep, func(s *State) { s.Checkpoint.SkippableBelow = 501 }), "raise to 500; append 500 as 500"},
		{"a displaced message waits", "1 2 1:a", "1 2 1:own", "", nil, ""},
		{"until the hold", "1 2 1:a", "1 2 1:own", "", with(final), "renumber 1"},
		{"unless the histories can be parted", "1 2 1:a", "1 2 1:own", "", with(keep), "RenewValidity"},
		{"a superseded UIDVALIDITY", "3 2 1:a", "1 5", "", with(func(s *State) { s.Checkpoint.Shared = true }), "DeleteMailbox"},

		{"a sweep copies only late mail", "1 4 1:a 2:b 3:c", "1 9 8:x", "1:2", with(sweep, keep), "append 3"},
		{"and finds its own earlier copy", "1 4 3:c", "1 9 8:c", "1:2", with(sweep), ""},
		{"and recreates no mailbox without it", "1 3 2:b", "", "1:2", with(sweep), ""},
	} {
		s := &State{Role: Copy, Pairs: map[uint32]uint32{}, Checkpoint: Checkpoint{Owned: parseSet(test.owned)}}
		s.Source, s.SourceDigests = parseMailbox(test.source)
		s.Destination, s.DestinationDigests = parseMailbox(test.destination)
		s.Checkpoint.Shared = s.sharesValidity()
		for _, change := range test.changes {
			change(s)
		}
		decision, err := Plan(s)
		if len(decision.Operations) == 1 {
			if adopt, ok := decision.Operations[0].(Adopt); ok {
				s.Pairs = adopt.Pairs
				s.Checkpoint.own(adopt.Owned)
				decision, err = Plan(s)
			}
		}
		var got []string
		for _, op := range decision.Operations {
			got = append(got, formatOperation(op))
		}
		if err != nil || strings.Join(got, "; ") != test.expected {
			t.Errorf("%s: got %q, expected %q: %v", test.name, got, test.expected, err)
		}
	}
}

func TestUIDsBelowIsAComplement(t *testing.T) {
	for _, test := range []struct {
		next             uint32
		except, expected string
	}{{0, "", ""}, {1, "", ""}, {10, "", "1:9"}, {10, "1,3:4,9", "2,5:8"}, {10, "8:20,30", "1:7"}, {10, "1:4294967295", ""}} {
		if got := wire.UIDsBelow(test.next, parseSet(test.except)); got.String() != test.expected {
			t.Errorf("%+v: got %s", test, got)
		}
	}
}
