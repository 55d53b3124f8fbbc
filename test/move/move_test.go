package move

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestMove(t *testing.T) {
	t.Parallel()
	tests := map[string]func(*testing.T, *lab.Consul){
		"resumes after a crash":             moveResumesAfterCrash,
		"keeps the destination's mail":      moveKeepsDestinationsMail,
		"leaves deeper routes":              moveLeavesDeeperRoutes,
		"shared mailboxes":                  moveSharedMailboxes,
		"sweeps late arrivals":              moveSweepsLateArrivals,
		"never reuses UIDVALIDITY":          moveNeverReusesValidity,
		"checks the copier":                 moveChecksTheCopier,
		"with doveadm":                      moveWithDoveadm,
		"stops at what cannot be kept":      moveStopsAtWhatCannotBeKept,
		"refuses the same storage":          moveRefusesTheSameStorage,
		"refuses bad input":                 moveRefusesBadInput,
		"clients wait out the hold":         moveMakesClientsWait,
		"waits for a command under way":     moveWaitsForCommandUnderWay,
		"gives up on a proxy that is cut":   moveGivesUpOnCutOffProxy,
		"a proxy cut off later keeps hold":  moveIsHeldByProxyCutOffLater,
		"does not switch after hold lapses": moveDoesNotSwitchAfterLapse,
	}
	for _, kinds := range [][2]lab.Kind{{lab.CyrusClassic, lab.Dovecot1}, {lab.DovecotInbox, lab.CyrusAlt}} {
		tests[fmt.Sprintf("keeps everything from %s to %s", kinds[0], kinds[1])] = func(t *testing.T, consul *lab.Consul) {
			moveKeepsEverything(t, consul, lab.Shared(t, kinds[0]), lab.Shared(t, kinds[1]))
		}
	}
	for _, kinds := range [][2]lab.Kind{{lab.CyrusAlt, lab.Dovecot2}, {lab.Dovecot2, lab.Dovecot3}} {
		tests[fmt.Sprintf("follows a busy user from %s to %s", kinds[0], kinds[1])] = func(t *testing.T, consul *lab.Consul) {
			moveFollowsBusyUser(t, newMoving(t, consul, lab.Shared(t, kinds[0]), lab.Shared(t, kinds[1])))
		}
	}
	rig.InParallel(t, lab.SharedConsul(t), tests)
}

// A moving user has a session on each of two servers, behind the proxies' backs.
type moving struct {
	*rig.LiveCluster
	old, new *lab.Client
	from, to *lab.Server
}

func newMoving(t *testing.T, consul *lab.Consul, from, to *lab.Server) moving {
	c := rig.NewLiveCluster(t, consul, map[string]string{"old": from.Addr, "new": to.Addr})
	return moving{c, from.Login(t, c.User), to.Login(t, c.User), from, to}
}

func cyrusToDovecot(t *testing.T, consul *lab.Consul) moving {
	return newMoving(t, consul, lab.Shared(t, lab.CyrusAlt), lab.Shared(t, lab.Dovecot1))
}

func folderOn(s *lab.Server, path string) string {
	return s.Personal + strings.ReplaceAll(path, "/", s.Delimiter)
}

func statusItem(c *lab.Client, mailbox, item string) string {
	reply := c.OK("STATUS " + lab.Quote(mailbox) + " (" + item + ")")
	return regexp.MustCompile(item + ` (\d+)`).FindStringSubmatch(reply.String())[1]
}

func expungeMessages(c *lab.Client, mailbox, set string) {
	c.OK("SELECT " + lab.Quote(mailbox))
	c.OK("STORE " + set + ` +FLAGS (\Deleted)`)
	c.OK("CLOSE")
}

func moveKeepsEverything(t *testing.T, consul *lab.Consul, from, to *lab.Server) {
	m, friend := newMoving(t, consul, from, to), lab.NewUser(t)
	seen, doomed, twin := rig.WithFlags(lab.NewMessage("seen"), `\Seen`, "$Work"), lab.NewMessage("doomed"), lab.NewMessage("twin")
	large, marked := rig.NewEdgeCaseMessage("large"), rig.WithFlags(lab.NewMessage("marked"), `\Deleted`, `\Draft`)
	large.Body += strings.Repeat("seventeen bytes\r\n", 130_000)
	for _, path := range []string{"Entw&APw-rfe", "Entw&APw-rfe/a b", "Before", "Deleted", "Again", "Quiet"} {
		m.old.Create(folderOn(from, path))
		m.old.Append(folderOn(from, path), twin, twin)
		m.old.OK("SUBSCRIBE " + lab.Quote(folderOn(from, path)))
	}
	m.old.Append("INBOX", doomed, seen, large)
	m.old.OK("SUBSCRIBE INBOX")
	m.old.OK("SETMETADATA " + folderOn(from, "Quiet") + ` (/private/comment "hush")`)
	m.old.Append(folderOn(from, "Entw&APw-rfe/a b"), marked)
	m.old.OK("SETACL " + folderOn(from, "Before") + " " + friend + " lrs")
	m.old.OK("SETACL " + folderOn(from, "Quiet") + " " + friend + " lr")

	// All this happens after the first copy.
	_, finish := m.PauseMove()
	late, reborn := lab.NewMessage("late"), lab.NewMessage("reborn")
	expungeMessages(m.old, "INBOX", "1")
	m.old.Append("INBOX", late)
	m.old.OK("SELECT " + folderOn(from, "Quiet"))
	m.old.OK(`STORE 2 FLAGS (\Answered)`)
	m.old.OK("SELECT INBOX")
	m.old.OK(`STORE 1 FLAGS (\Flagged $Home)`)
	m.old.OK("DELETEACL " + folderOn(from, "Quiet") + " " + friend)
	m.old.OK("RENAME " + folderOn(from, "Before") + " " + folderOn(from, "After"))
	for _, path := range []string{"Deleted", "Again"} {
		m.old.OK("DELETE " + folderOn(from, path))
	}
	for _, path := range []string{"Deleted", "Again", "Before", "After"} {
		m.old.Do("UNSUBSCRIBE " + folderOn(from, path))
	}
	m.old.Create(folderOn(from, "Again"))
	m.old.Append(folderOn(from, "Again"), reborn)
	finish(0)

	m.ExpectRoute("new")
	for path, want := range map[string][]lab.Message{
		"Entw&APw-rfe/a b": {twin, twin, marked}, "After": {twin, twin}, "Again": {reborn}, "Quiet": {twin, rig.WithFlags(twin, `\Answered`)},
	} {
		m.new.ExpectMessages(folderOn(to, path), want...)
		m.old.ExpectMessages(folderOn(from, path), want...)
	}
	m.new.ExpectMessages("INBOX", rig.WithFlags(seen, `\Flagged`, "$Home"), large, late)
	expectVisibleMailboxes(t, m.new, "INBOX", "Entw&APw-rfe", "Entw&APw-rfe/a b", "After", "Again", "Quiet")
	expectRetained(t, m.new, doomed, twin, twin, twin, twin, twin, twin)
	rig.ExpectMailboxes(t, m.new, "LSUB", "INBOX", "Entw&APw-rfe", "Entw&APw-rfe/a b", "Quiet")
	if got := m.new.OK("GETMETADATA Quiet /private/comment").String(); !strings.Contains(got, "hush") {
		t.Errorf("the metadata was lost: %s", got)
	}
	if acl := m.new.OK("GETACL After").String(); !strings.Contains(acl, friend+" lrs") {
		t.Errorf("the ACL was lost: %s", acl)
	}
	if acl := m.new.OK("GETACL Quiet").String(); strings.Contains(acl, friend) {
		t.Errorf("a right that was withdrawn is back: %s", acl)
	}
	if statusItem(m.old, "INBOX", "UIDVALIDITY") == statusItem(m.new, "INBOX", "UIDVALIDITY") && uidsIn(m.old, "INBOX") != uidsIn(m.new, "INBOX") {
		t.Error("UIDs have changed, but UIDVALIDITY has not")
	}
}

func uidsIn(c *lab.Client, mailbox string) string {
	c.OK("EXAMINE " + mailbox)
	return strings.TrimPrefix(c.OK("UID SEARCH ALL").Untagged[0], "* SEARCH ")
}

func moveLeavesDeeperRoutes(t *testing.T, consul *lab.Consul) {
	m, message := cyrusToDovecot(t, consul), lab.NewMessage("kept")
	tree := "user/" + m.User
	for _, mailbox := range []string{"Work", "Work/Stays", "Work/Goes", "Workshop", "Attic"} {
		m.old.Create(mailbox)
		m.old.Append(mailbox, message)
	}
	m.Put("routes/"+tree+"/Work/Stays", "old")
	m.Put("routes/"+tree+"/Past", "{backends: [old], mount: Attic, mode: proxy}")
	m.Move(tree+"/Work", 0, "Moved ... (mailboxes: 2, messages: 2)...")
	rig.ExpectMailboxes(t, m.new, "LIST", "INBOX", "Work", "Work/Goes")
	m.ExpectRoute("old")
	m.Move("", 0, "Moved ... (mailboxes: 2, messages: 1)...")
	m.Move(tree+"/Past", 0, "Moved ... (mailboxes: 1, messages: 1)...")
	rig.ExpectMailboxes(t, m.new, "LIST", "INBOX", "Past", "Work", "Work/Goes", "Workshop")
	m.Expect("route list "+tree, 0, fmt.Sprintf("... %[1]s new auto - %[1]s/Past new proxy - %[1]s/Work new auto - %[1]s/Work/Stays old auto -", tree))

	c := m.StartProxy("p").Login(t, m.User)
	for _, mailbox := range []string{"Work", "Work/Stays", "Work/Goes", "Workshop", "Past"} {
		c.ExpectMessages(mailbox, message)
	}
}

func moveSharedMailboxes(t *testing.T, consul *lab.Consul) {
	from, message := lab.Shared(t, lab.Dovecot3), rig.WithFlags(lab.NewMessage("news"), `\Flagged`)
	m := newMoving(t, consul, from, lab.Shared(t, lab.CyrusAlt))
	m.Put("settings", "{login: {admins: [cyrus]}}")
	mailbox := from.CreateShared(t, m.User)
	m.old.Append(mailbox, message)
	name := "shared/" + m.User
	m.Move(name, 1, "...--source-user...")
	m.Move(name+"x", 1, "...shows "+m.User+" no mailbox in...", "--source-user", m.User, "--destination-user", lab.Admin)
	m.Move(name, 0, "Moved ...", "--source-user", m.User, "--destination-user", lab.Admin, "--accept-loss=other-users")
	m.new.ExpectMessages("Shared Folders/"+m.User, message)
	m.new.OK("UNSELECT")
	admin := lab.Shared(t, lab.CyrusAlt).Login(t, lab.Admin)
	admin.OK("SETACL " + m.User + " " + lab.Admin + " all")
	admin.OK("DELETE " + m.User)
}

// Cyrus gives one UIDVALIDITY to the mailboxes that are created in one second.
func TestMailboxesThatExchangeTheirNamesAreNoRollback(t *testing.T) {
	t.Parallel()
	m, first, second, third := cyrusToDovecot(t, lab.SharedConsul(t)), lab.NewMessage("first"), lab.NewMessage("second"), lab.NewMessage("third")
	m.old.Create("A", "B")
	m.old.Append("A", first)
	m.old.Append("B", second, third)
	_, finish := m.PauseMove()
	for _, names := range []string{"A C", "B A", "C B"} {
		m.old.OK("RENAME " + names)
	}
	finish(0)
	for mailbox, expected := range map[string][]string{"A": {second.Body, third.Body}, "B": {first.Body}} {
		var bodies []string
		for _, message := range m.new.Messages(mailbox) {
			bodies = append(bodies, message.Body)
		}
		// A destination that has the same UIDVALIDITY by chance gives a displaced message the last UID.
		if slices.Sort(bodies); !slices.Equal(bodies, slices.Sorted(slices.Values(expected))) {
			t.Errorf("%s has %q, expected %q", mailbox, bodies, expected)
		}
	}
}
