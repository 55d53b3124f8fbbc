package site

import (
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/test/lab"
)

const purgeAll = "purge --older-than 0s --yes"

func TestPurgeSweepsAndDeletesStaleCopy(t *testing.T) {
	runOnBothProducts(t, func(t *testing.T, f *fixture) {
		expunged, kept, filed, late := lab.NewMessage("expunged"), lab.NewMessage("kept"), lab.NewMessage("filed"), lab.NewMessage("late")
		source := f.old.Login(t, "alice")
		source.Create("Work", "Work/2020")
		source.Append("INBOX", expunged, kept)
		source.Append("Work/2020", filed)
		f.Expect("move user/alice new", 0, "...")
		live := f.new.Login(t, "alice")
		live.OK("SELECT INBOX")
		live.OK(`STORE 1 +FLAGS (\Deleted)`)
		live.OK("CLOSE")
		source.Append("INBOX", late)

		f.Expect("route set default new --yes", 0, "...")
		f.Expect("backend delete old", 1, "...old has mail that is on no other backend...")
		f.Expect("purge --yes", 0, "No stale copy ...")
		f.Expect("purge --older-than 0s --dry-run", 0, "...old alice stale copy of user/alice 4 ...This frees ...")
		f.Expect("purge --older-than 0s", 1, "...--yes...")
		source.ExpectMessages("INBOX", expunged, kept, late)

		f.Expect(purgeAll, 0, "...Late arrivals of user/alice swept from old: 1. Deleted 4 messages...")
		source = f.old.Login(t, "alice")
		source.ExpectMessages("INBOX")
		if names := source.Names(`LIST "" *`); slices.Contains(names, "Work") || slices.Contains(names, "Work/2020") {
			t.Errorf("the source still has %q", names)
		}
		f.new.Login(t, "alice").ExpectMessages("INBOX", kept, late)
		f.Expect(purgeAll, 0, "No stale copy ...")
		f.Expect("audit", 0, "...")

		f.Expect("move user/alice old", 0, "...")
		f.Expect(purgeAll, 0, "...new alice stale copy...Deleted 3 messages...")
		returned := f.old.Login(t, "alice")
		returned.ExpectMessages("INBOX", kept, late)
		returned.ExpectMessages("Work/2020", filed)
	})
}

func TestPurgeKeepsCopyThatIsNeeded(t *testing.T) {
	f, message := newDovecotFixture(t, "alice"), lab.NewMessage("only copy")
	f.old.Login(t, "alice").Append("INBOX", message)
	f.Expect("move user/alice new", 0, "...")
	const plan = "purge --older-than 0s --dry-run"
	f.Expect(plan, 0, "...stale copy of user/alice 1 ...")

	f.Put("routes/shared/team", "{backends: [old], mount: user/alice}")
	f.Expect(purgeAll, 1, "...is kept: the route shared/team mounts...")
	f.Remove("routes/shared")

	f.Put("backends/new", formatEntry(lab.StartDovecot(t, lab.DovecotOptions{StorageOf: f.old, Control: true, Endpoints: true})))
	f.Expect(purgeAll, 1, "...is kept: old and new serve the same storage...")

	emptied := startDovecot(t, "alice")
	emptied.Login(t, "alice").OK("SELECT INBOX")
	f.Put("backends/new", formatEntry(emptied))
	f.Expect(purgeAll, 1, "...is kept: ...rolled back...")

	f.Put("backends/new", f.new.Entry("master: cluster", f.new.Control(), "standby: old"))
	f.Expect(purgeAll, 0, "No stale copy ...")

	f.Put("backends/new", formatEntry(f.new))
	f.Expect(plan, 0, "...stale copy of user/alice 1 ...")
	f.new.Kill()
	f.Expect(purgeAll, 1, "...is kept...")
	f.old.Login(t, "alice").ExpectMessages("INBOX", message)
}

func TestPurgeSweepsSkippedMessageAndKeepsSubtreeThatStayed(t *testing.T) {
	lab.Slow(t)
	f, message := newDovecotFixture(t, "alice"), lab.NewMessage("hello")
	source := f.old.Login(t, "alice")
	source.Create("Skipped", "Archive", "Archive/2020")
	for _, mailbox := range []string{"INBOX", "Skipped", "Archive", "Archive/2020"} {
		source.Append(mailbox, message)
	}
	f.Put("routes/user/alice/Archive/2020", "old")
	f.Expect("move user/alice new --skip user/alice/Skipped:1", 0, "...")
	f.Expect(purgeAll, 0, "...swept from old: 1. Deleted 3 messages...")
	source.ExpectMessages("INBOX")
	f.new.Login(t, "alice").ExpectMessages("Skipped", message)
	source.ExpectMessages("Archive/2020", message)
}

func TestPurgeDeletesEveryCopyAfterTwoMoves(t *testing.T) {
	lab.Slow(t)
	f, third, message := newDovecotFixture(t, "alice"), startDovecot(t, "alice"), lab.NewMessage("hello")
	f.Put("backends/third", formatEntry(third))
	f.old.Login(t, "alice").Append("INBOX", message)
	f.Expect("move user/alice new", 0, "...")
	f.Expect("move user/alice third", 0, "...")
	f.Expect(purgeAll, 0, "...Deleted 2 messages...")
	third.Login(t, "alice").ExpectMessages("INBOX", message)
}

func TestPurgeDeletesStaleSharedMailbox(t *testing.T) {
	lab.Slow(t)
	f, message := newDovecotFixture(t, "alice"), lab.NewMessage("hello")
	mailbox := f.old.CreateShared(t, "news")
	f.old.Login(t, "alice").Append(mailbox, message)
	const logins = " --source-user alice --destination-user alice"
	f.Expect("move shared/news new"+logins, 0, "...")
	f.Expect(purgeAll+logins, 0, "...stale copy of shared/news 1 ...Deleted 1 message...")
	f.new.Login(t, "alice").ExpectMessages(mailbox, message)
}

func TestPurgeKeepsLateMailThatCannotBeSwept(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	f := newFixture(t, startDovecot(t, "alice"), lab.StartDovecot(t, lab.DovecotOptions{Endpoints: true, Control: true, Quota: "20K"}))
	source, early, late := f.old.Login(t, "alice"), lab.NewMessage("early"), newMessageOfSize(50)
	source.Append("INBOX", early)
	f.Expect("move user/alice new", 0, "...")
	source.Append("INBOX", late)
	f.Expect(purgeAll, 1, "...Deleted 0 messages...is kept: sweep: ...")
	source.ExpectMessages("INBOX", early, late)
}

// The source is restored to a state before its last message, and so gives the next delivery a UID that is on record as copied.
func TestPurgeRetainsMailUnderReusedUID(t *testing.T) {
	lab.Slow(t)
	f, first, late := newDovecotFixture(t, "alice"), lab.NewMessage("first"), lab.NewMessage("late")
	home, backup := filepath.Dir(f.old.Maildir("alice")), filepath.Join(f.Dir, "backup")
	f.old.Login(t, "alice").Append("INBOX", first)
	lab.Run(t, exec.Command("cp", "-a", home, backup))
	f.old.Login(t, "alice").Append("INBOX", lab.NewMessage("second"))
	f.Expect("move user/alice new", 0, "...")
	live := f.new.Login(t, "alice")
	live.OK("SELECT INBOX")
	live.OK(`STORE 2 +FLAGS (\Deleted)`)
	live.OK("CLOSE")
	f.old.Stop(t)
	lab.Run(t, exec.Command("sh", "-ec", `rm -r "$1"; cp -a "$0" "$1"`, backup, home))
	f.old.Start(t)
	late.Date = time.Now().Add(time.Minute).Truncate(time.Second)
	f.old.Login(t, "alice").Append("INBOX", late)

	f.Expect(purgeAll, 0, "...Deleted 2 messages...soft-deleted on new: 1...")
	f.Expect("undelete alice", 0, "Restored 1 message...")
	f.new.Login(t, "alice").ExpectMessages("Restored", late)
}
