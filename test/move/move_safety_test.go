package move

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func moveResumesAfterCrash(t *testing.T, consul *lab.Consul) {
	m := cyrusToDovecot(t, consul)
	relay := lab.StartRelay(t, lab.Shared(t, lab.Dovecot1).Addr)
	m.Put("backends/new", relay.Entry("master: cluster"))
	doomed, twin, extra := lab.NewMessage("doomed"), lab.NewMessage("twin"), lab.NewMessage("extra")
	m.old.Create("Work")
	m.old.Append("Work", doomed, twin, twin)

	// The destination has stored the batch, but the mover never hears of it.
	trap := relay.Inject(lab.Fault{Direction: lab.ToClient, After: "APPENDUID", Action: lab.Stall})
	mover := lab.Start(t, m.MoveCommand(""))
	lab.WaitUntil(t, "the first batch", trap.Triggered)
	m.Move("", 1, "...another move is at work...")
	m.Move("user/"+m.User+"/Work", 1, "...another move is at work on user/"+m.User+"...")
	mover.Kill()
	m.new.ExpectMessages("Work", doomed, twin, twin)
	expungeMessages(m.old, "Work", "1")

	// The next dies in its hold, and in the middle of a line of its journal.
	mover, _ = m.PauseMove()
	mover.Kill()
	m.new.ExpectMessages("Work", twin, twin)
	journals, _ := filepath.Glob(filepath.Join(m.Dir, "state", "moves", "*"))
	for _, path := range journals {
		lab.WriteFile(t, filepath.Dir(path), filepath.Base(path), strings.TrimSpace(rig.ReadFile(t, path))+"\n"+`{"mailbox":"us`)
	}
	m.Move("", 1, "...no confirmation from slow...The route is unchanged...", "--confirm-timeout=50ms")
	m.Remove("proxies/slow")

	// The last has no journal at all.
	rig.NoError(t, os.RemoveAll(filepath.Join(m.Dir, "state")))
	m.old.Append("Work", extra)
	m.Move("", 0, "Moved ... (mailboxes: 2, messages: 3)...")
	m.new.ExpectMessages("Work", twin, twin, extra)
}

func moveKeepsDestinationsMail(t *testing.T, consul *lab.Consul) {
	m := cyrusToDovecot(t, consul)
	theirs, both, ours := rig.WithFlags(lab.NewMessage("theirs"), `\Deleted`), lab.NewMessage("both"), lab.NewMessage("ours")
	alike := lab.Message{Body: strings.Replace(ours.Body, "about", "ABOUT", 1), Date: ours.Date}
	m.new.Create("Only", "Common")
	m.new.OK("SUBSCRIBE Only")
	m.old.OK("UNSUBSCRIBE INBOX")
	m.old.Create("Common", "Brief")
	setValidity(m.LiveCluster, lab.Shared(t, lab.Dovecot1), "Common", "77")
	m.new.Append("Only", theirs)
	m.new.Append("Common", theirs, both, alike)
	m.old.Append("Common", both, ours)
	m.old.Append("Brief", ours)

	mover, finish := m.PauseMove()
	m.new.ExpectMessages("Common", theirs, both, alike, ours)
	m.new.Append("Brief", theirs)
	expungeMessages(m.old, "Common", "1:*")
	m.old.OK("DELETE Brief")
	finish(0)
	mover.AwaitLog(t, "Common: messages that only new had, and that are kept: 3")
	m.new.ExpectMessages("Common", theirs, both, alike)
	m.new.ExpectMessages("Only", theirs)
	m.new.ExpectMessages("Brief", theirs)
	rig.ExpectMailboxes(t, m.new, "LSUB", "Only")
}

func moveSweepsLateArrivals(t *testing.T, consul *lab.Consul) {
	m := cyrusToDovecot(t, consul)
	read, doomed, fresh, late, later := lab.NewMessage("read"), lab.NewMessage("doomed"), lab.NewMessage("fresh"), lab.NewMessage("late"), lab.NewMessage("later")
	m.old.Create("Dropped")
	m.old.Append("Dropped", doomed)
	m.old.Append("INBOX", read, doomed)
	mover := lab.Start(t, m.MoveCommand("", "--sweep-for=1m"))
	mover.AwaitLog(t, "Sweeping")

	// What the user does on the destination stands.
	m.new.OK("DELETE Dropped")
	expungeMessages(m.new, "INBOX", "2")
	m.new.Append("INBOX", fresh)
	m.new.OK("SELECT INBOX")
	m.new.OK(`STORE 1 FLAGS (\Seen)`)
	m.new.OK("CLOSE")
	m.old.Append("INBOX", late)
	lab.WaitUntil(t, "the sweep", func() bool { return statusItem(m.new, "INBOX", "MESSAGES") == "3" })
	mover.Kill()

	m.old.Create("Lists")
	m.old.Append("Lists", later)
	m.Move("", 0, "... is already on new. Late arrivals swept from old: 1...")
	m.new.ExpectMessages("INBOX", rig.WithFlags(read, `\Seen`), fresh, late)
	m.new.ExpectMessages("Lists", later)
	rig.ExpectMailboxes(t, m.new, "LIST", "INBOX", "Lists")
}

func moveStopsAtWhatCannotBeKept(t *testing.T, consul *lab.Consul) {
	m := newMoving(t, consul, lab.Shared(t, lab.Dovecot2), lab.Shared(t, lab.CyrusAlt))
	good := lab.NewMessage("good")
	m.old.Create("Work")
	m.old.Append("Work", good, lab.Message{Body: "this is: no\r\nheader at all\r\n\r\n"}, lab.NewMessage("Grüße"))
	m.Move("", 1, "...Work: cannot copy UID 2 to new: ...The route is unchanged...")
	expungeMessages(m.old, "Work", "2")
	// Cyrus writes X for each 8-bit byte of a header.
	m.Move("", 1, "...Work: backend new has altered the bytes of UID 3; --inexact accepts that...")
	m.ExpectRoute("old")
	m.Move("", 0, "Moved ...warning: ...altered the bytes of UID 3...", "--inexact")
	if got := m.new.Messages("Work"); len(got) != 2 || !got[0].Equal(good) {
		t.Errorf("Work holds %v", got)
	}
}

func moveRefusesBadInput(t *testing.T, consul *lab.Consul) {
	m := cyrusToDovecot(t, consul)
	m.Put("backends/plain", lab.Shared(t, lab.Dovecot2).Entry())
	m.Put("backends/dead", lab.Entry(lab.FreeAddr(t), "master: cluster"))
	m.Put("backends/alias", lab.Shared(t, lab.CyrusAlt).Entry("master: cluster"))
	name := "move user/" + m.User
	for command, want := range map[string]string{
		"move default new":                  "...not a user or a subtree...",
		"move alice new":                    "...user/NAME...",
		name + " nowhere":                   `...no backend "nowhere"...`,
		name + " plain":                     "...plain has no master login...",
		name + " dead":                      "...connection refused...",
		name + " alias":                     "...already serves the mail...",
		name + "/Nothing new":               "...no mailbox in...",
		name + " new --max-hold 0":          "...above zero...",
		name + " new --journal " + m.Config: "...not a format 1 journal...",
	} {
		m.Expect(command, 1, want)
	}
	m.Expect(name+" old", 0, "...already on old...")
	m.ExpectRoute("old")
	rig.NewOperator(t, rig.OneDovecot(t)).Expect(name+" new", 1, "...a move needs Consul...")
}

func moveRefusesTheSameStorage(t *testing.T, consul *lab.Consul) {
	for _, kind := range []lab.Kind{lab.Dovecot1, lab.CyrusAlt} {
		server := lab.Shared(t, kind)
		c := rig.NewLiveCluster(t, consul, map[string]string{"old": server.Addr, "new": lab.StartRelay(t, server.Addr).Addr})
		owner := server.Login(t, c.User)
		owner.Create("Empty")
		before := statusItem(owner, "Empty", "UIDVALIDITY")

		c.Move("", 1, "...old and new serve the same storage...")
		c.Move("user/"+c.User+"/Empty", 1, "...old and new serve the same storage...")
		c.ExpectRoute("old")
		rig.ExpectMailboxes(t, owner, "LIST", "INBOX", "Empty")
		if statusItem(owner, "Empty", "UIDVALIDITY") != before {
			t.Errorf("the source's mailbox on %s was made anew", kind)
		}
	}
}
