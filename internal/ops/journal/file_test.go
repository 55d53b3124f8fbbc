package journal

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
)

var alice = namespace.Inbox("alice")

// legacyJournal is from a move that has copied UID 7 to UID 1.
const legacyJournal = `{"format":1,"name":"user/alice","destination":"two"}
{"origin":{"backends":["one"]}}
{"mailbox":"user/alice","source_validity":5,"destination_validity":6}
{"mailbox":"user/alice","made":[1],"pairs":[[7,1]]}
`

func openWith(t *testing.T, content string) (*File, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "journal")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	f, err := Open(path, alice, "two")
	if err == nil {
		t.Cleanup(f.Close)
	}
	return f, err
}

func TestOnlyOneProcessOpensAFile(t *testing.T) {
	f, err := openWith(t, "")
	if err != nil || f.RecordReservation("first") != nil {
		t.Fatal(err)
	}
	if _, err := Open(f.Path, alice, "two"); err == nil {
		t.Error("it was opened twice")
	}
	f.Close()
	if f, err = Open(f.Path, alice, "two"); err != nil || f.Reservation != "first" {
		t.Fatalf("got %+v, %v", f, err)
	}
	f.Close()
}

func TestALineTornAnywhereIsDropped(t *testing.T) {
	const next = `{"mailbox":"user/alice","made":[2]}`
	for n := range len(next) + 1 {
		f, err := openWith(t, legacyJournal+next[:n])
		if err != nil || f.Legacy.MergeInto(mailsync.Checkpoints{})[alice].Owned.String() != "1" {
			t.Fatalf("with %q: %+v, %v", next[:n], f, err)
		}
		if after, _ := os.ReadFile(f.Path); string(after) != legacyJournal {
			t.Fatalf("the next entry would follow %q", after)
		}
	}
}

func TestCorruptionAndAnotherMovesJournalAreRefused(t *testing.T) {
	for expected, content := range map[string]string{
		"corrupt at byte":        legacyJournal + "garbage\n",
		"not a format 1 journal": strings.Replace(legacyJournal, "two", "three", 1),
	} {
		if _, err := openWith(t, content); err == nil || !strings.Contains(err.Error(), expected) {
			t.Errorf("got %v, expected %s", err, expected)
		}
	}
}

func TestLegacyCopiesCountOnlyWhileTheMailboxesAreTheSame(t *testing.T) {
	for _, test := range []struct{ line, owned, swept string }{
		{`{"reservation":"x"}`, "1", "7"},
		{`{"origin":{"backends":["three"]}}`, "", ""},
		{`{"mailbox":"user/alice","source_validity":9}`, "1", ""},
		{`{"mailbox":"user/alice","destination_validity":9}`, "", "7"},
		{`{"mailbox":"user/alice","resetting":true}`, "", "7"},
	} {
		f, err := openWith(t, legacyJournal+test.line+"\n")
		if err != nil {
			t.Fatal(err)
		}
		owned, swept := f.Legacy.MergeInto(mailsync.Checkpoints{})[alice].Owned, f.Legacy.SweepCheckpoints()[alice].Owned
		if owned.String() != test.owned || swept.String() != test.swept {
			t.Errorf("after %s, the move owns %q and has copied %q", test.line, owned, swept)
		}
	}
}

func TestALegacyJournalIsImportedOnce(t *testing.T) {
	f, err := openWith(t, legacyJournal)
	if err != nil || f.DiscardLegacy() != nil {
		t.Fatal(err)
	}
	f.Close()
	if f, err = Open(f.Path, alice, "two"); err != nil || f.Legacy != nil {
		t.Fatalf("got %+v, %v", f, err)
	}
	f.Close()
}
