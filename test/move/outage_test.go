package move

import (
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestMovesAfterAnOutage(t *testing.T) {
	t.Parallel()
	rig.InParallel(t, lab.SharedConsul(t), map[string]func(*testing.T, *lab.Consul){
		"a move back from a restored server":     func(t *testing.T, consul *lab.Consul) { restoredServerLosesNothing(t, consul, true, "old") },
		"the same with new UIDs":                 func(t *testing.T, consul *lab.Consul) { restoredServerLosesNothing(t, consul, false, "old") },
		"a sweep to a restored server":           func(t *testing.T, consul *lab.Consul) { restoredServerLosesNothing(t, consul, true, "new") },
		"a route to a stale copy":                routeToStaleCopyReusesNoUID,
		"a move into an account that was in use": moveKeepsTheDestinationsGrantsAndScript,
		"another user's connection drops":        moveDoesNotTakeADropForNoAccount,
		"a full disk":                            moveNamesAFullDisk,
		"an empty message":                       moveNamesAnEmptyMessage,
		"no client sees what is retained":        retentionIsHidden,
	})
}

// restoredServerLosesNothing restores the destination to a time before its last 4 messages, and lets it assign their UIDs again.
func restoredServerLosesNothing(t *testing.T, consul *lab.Consul, keepUIDs bool, finalHome string) {
	m := newControlled(t, consul)
	flag := map[bool]string{true: "--keep-uids", false: "--keep-uids=false"}[keepUIDs]
	var all []lab.Message
	appendFour := func(c *lab.Client) {
		for range 4 {
			all = append(all, lab.NewMessage("same size"))
			c.Append("INBOX", all[len(all)-1])
		}
	}
	appendFour(m.old)
	_, finish := m.PauseMove(flag)
	backup, home := lab.Dir(t)+"/backup", m.to.Maildir(m.User)
	lab.Run(t, exec.Command("cp", "-a", home, backup))
	appendFour(m.old)
	finish(0)
	m.Expect("audit user/"+m.User, 0, "...with all their mail copied...")

	m.new.Close()
	lab.Run(t, exec.Command("sh", "-ec", `rm -r "$1"; cp -a "$0" "$1"`, backup, home))
	appendFour(m.to.Login(t, m.User))
	m.Expect("audit user/"+m.User, 1, "...user/"+m.User+" old 4 new has been rolled back ...lacks UID 5:8; to restore them, run: imapproxy move user/"+m.User+" new...")
	m.Expect("move user/"+m.User+" "+finalHome, 0, "...new has been rolled back...")
	c := map[string]*lab.Server{"old": m.from, "new": m.to}[finalHome].Login(t, m.User)
	expectSameMessages(t, "INBOX", c.Messages("INBOX"), all)
	m.Expect("audit user/"+m.User, 0, "...")
}

func routeToStaleCopyReusesNoUID(t *testing.T, consul *lab.Consul) {
	m := newControlled(t, consul)
	m.old.Append("INBOX", lab.NewMessage("first"))
	m.Move("", 0, "Moved ... UIDs are the same...")
	before := statusItem(m.old, "INBOX", "UIDVALIDITY")
	m.old.Close()
	m.Put("backends/new", lab.Entry(lab.FreeAddr(t), "master: cluster"))
	back := "route set --yes user/" + m.User + " old"

	m.Put("backends/old", m.from.Entry("master: cluster"))
	m.Expect(back, 1, "...old has a stale copy of user/"+m.User+"...--uid-validity...")
	m.ExpectRoute("new")

	m.Put("backends/old", m.from.Entry("master: cluster", m.from.Control()))
	m.Expect(back, 0, "...has been given a new UIDVALIDITY...")
	if after := statusItem(m.from.Login(t, m.User), "INBOX", "UIDVALIDITY"); after == before {
		t.Errorf("the stale INBOX still has the UIDVALIDITY %s", after)
	}
}

func moveKeepsTheDestinationsGrantsAndScript(t *testing.T, consul *lab.Consul) {
	interim, home := lab.StartDovecot(t, lab.DovecotOptions{Endpoints: true}), lab.StartDovecot(t, lab.DovecotOptions{Endpoints: true})
	m, friend, before, during := newMoving(t, consul, interim, home), lab.NewUser(t), lab.NewMessage("before"), lab.NewMessage("during")
	m.Put("backends/old", interim.Entry("master: cluster", interim.Fields()))
	m.Put("backends/new", home.Entry("master: cluster", home.Fields()))
	m.new.Append("INBOX", before)
	m.new.OK("SETACL INBOX " + friend + " lr")
	put := home.Tool("doveadm", "sieve", "put", "-u", m.User, "-a", "filter")
	put.Stdin = strings.NewReader("keep;\n")
	lab.Run(t, put)
	m.old.Append("INBOX", during)

	m.Move("", 0, "Moved ...", "--accept-loss=uidls")
	c := home.Login(t, m.User)
	expectSameMessages(t, "INBOX", c.Messages("INBOX"), []lab.Message{before, during})
	if acl := c.OK("GETACL INBOX").String(); !regexp.MustCompile(friend + `"? lr`).MatchString(acl) {
		t.Errorf("the grant is lost: %s", acl)
	}
	if scripts := lab.Run(t, home.Tool("doveadm", "sieve", "list", "-u", m.User)); !strings.Contains(scripts, "ACTIVE") {
		t.Errorf("the script is not active: %s", scripts)
	}
}

func moveDoesNotTakeADropForNoAccount(t *testing.T, consul *lab.Consul) {
	from, friend := lab.Shared(t, lab.CyrusAlt), lab.NewUser(t)
	m, relay := newMoving(t, consul, from, lab.Shared(t, lab.Dovecot1)), lab.StartRelay(t, from.Addr)
	m.Put("backends/old", relay.Entry("master: cluster"))
	m.old.Create("Team")
	m.old.Append("Team", lab.NewMessage("read by the friend"))
	m.old.OK("SETACL Team " + friend + " lrs")
	reader := from.Login(t, friend)
	reader.OK(`SELECT "Other Users/` + m.User + `/Team"`)
	reader.OK(`STORE 1 +FLAGS (\Seen)`)
	reader.OK("CLOSE")

	_, finish := m.PauseMove()
	drop := relay.Inject(lab.Fault{Direction: lab.ToServer, After: "AUTHENTICATE", Action: lab.Cut})
	finish(0)
	if !drop.Triggered() {
		t.Fatal("the move has not logged in for the friend")
	}
	reader = m.to.Login(t, friend)
	reader.OK("EXAMINE user/" + m.User + "/Team")
	reader.Run("C: a SEARCH SEEN\nS: * SEARCH 1\nS: a OK ...")
}

func moveNamesAFullDisk(t *testing.T, consul *lab.Consul) {
	lab.RequireMaildir(t)
	m, message := newMoving(t, consul, lab.Shared(t, lab.CyrusAlt), lab.Shared(t, lab.Dovecot23)), rig.NewEdgeCaseMessage("sound")
	m.old.Append("INBOX", message, message, message)
	m.new.OK("STATUS INBOX (MESSAGES)")
	m.new.Close()
	home, saved := m.to.Maildir(m.User), lab.Dir(t)+"/saved"
	lab.Run(t, exec.Command("cp", "-a", home, saved))
	rig.NoError(t, syscall.Mount("tmpfs", home, "tmpfs", 0, "size=128k"))
	t.Cleanup(func() { rig.NoError(t, syscall.Unmount(home, syscall.MNT_DETACH)) })
	lab.Run(t, exec.Command("cp", "-a", saved+"/.", home))
	m.Move("", 1, "...backend new cannot store mail: its storage has failed, or its disk is full...Check the disk and the log of new The route is unchanged...")
}

func moveNamesAnEmptyMessage(t *testing.T, consul *lab.Consul) {
	lab.RequireMaildir(t)
	m, good := newMoving(t, consul, lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.CyrusAlt)), lab.NewMessage("good")
	m.old.Append("INBOX", good, good, good)
	lab.Run(t, exec.Command("install", "-m", "666", "/dev/null", m.from.Maildir(m.User)+"/new/1600000000.empty"))
	m.old.OK("SELECT INBOX")
	m.old.Append("INBOX", good)
	m.Move("", 1, "...cannot copy UID 4 to new: the message is empty...--skip user/"+m.User+":4 The route is unchanged...")
	m.Move("", 0, "Moved ...UID 4 is left on old...", "--skip", "user/"+m.User+":4")
	m.new.ExpectMessages("INBOX", good, good, good, good)
}

func retentionIsHidden(t *testing.T, consul *lab.Consul) {
	m, friend, doomed := newMoving(t, consul, lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.CyrusAlt)), lab.NewUser(t), lab.NewMessage("doomed")
	m.old.OK("SETACL INBOX " + friend + " lr")
	m.old.Create("Private")
	m.old.Append("Private", doomed)
	_, finish := m.PauseMove()
	expungeMessages(m.old, "Private", "1")
	finish(0)

	expectRetained(t, m.new, doomed)
	name, c := listRetention(m.new)[0], m.StartProxy("p").Login(t, m.User)
	rig.ExpectMailboxes(t, c, "LIST", "INBOX", "Private")
	for _, verb := range []string{"SELECT", "DELETE", "CREATE", "SUBSCRIBE"} {
		if got := c.Do(verb + " " + name); got.Status != "NO" {
			t.Errorf("%s: %s", verb, got)
		}
	}
	// On Cyrus it would inherit the grant on INBOX.
	rig.ExpectNames(t, m.to.Login(t, friend), `LIST "" "Other Users/`+m.User+`*"`, "Other Users/"+m.User)

	// purge deletes only what has expired, and only with consent.
	const expired = "imapproxy-retained-20200203"
	m.new.Create(expired, "not-imapproxy-retained-20200203")
	m.new.Append(expired, doomed, doomed)
	purge := "purge user/" + m.User
	m.Expect(purge+" --dry-run", 0, "BACKEND USER MAILBOX MESSAGES SIZE new "+m.User+" "+expired+" 2 ... B This frees ... B.")
	m.Expect(purge, 1, "...--yes...")
	m.Expect(purge+" --yes --backend old", 0, "No stale copy or soft-deleted message is ready to be deleted.")
	m.Expect(purge+" --yes", 0, "...Deleted 2 messages...")
	expectRetained(t, m.new, doomed)
	m.Expect(purge+" --yes --older-than 0s --backend new", 0, "...Deleted 1 message,...")
	rig.ExpectMailboxes(t, m.to.Login(t, m.User), "LIST", "INBOX", "Private", "not-imapproxy-retained-20200203")
}
