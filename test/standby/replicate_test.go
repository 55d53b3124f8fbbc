package standby

import (
	"strings"
	"syscall"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestAcknowledgedMailIsOnTheStandby(t *testing.T) {
	forEachPair(t, func(t *testing.T, p *pair) {
		early := rig.WithFlags(rig.NewEdgeCaseMessage("early"), `\Seen`)
		p.primary.Login(t, p.User).Append("INBOX", early)
		p.Expect("replicate status", 1, "...old new out of sync...OUT OF SYNC user/"+p.User+"...")
		p.startReplicator()
		c := p.proxy.Login(t, p.User)
		expectMirrored := func(mailbox string, subjects ...string) {
			t.Helper()
			there := p.standby.Login(t, p.User)
			defer there.Close()
			got := readView(there, mailbox)
			got.expectSubjects(t, subjects...)
			got.expectKept(t, readView(p.primary.Login(t, p.User), mailbox))
		}
		p.standby.Login(t, p.User).ExpectMessages("INBOX", early)
		p.deliver(p.User, lab.NewMessage("delivered"))
		expectMirrored("INBOX", "early", "delivered")
		c.Create("Work")
		c.Append("Work", lab.NewMessage("appended"))
		expectMirrored("Work", "appended")
		c.OK("SELECT INBOX")
		c.OK("COPY 1 Work")
		c.OK("MOVE 2 Work")
		expectMirrored("Work", "appended", "early", "delivered")
		c.OK("RENAME Work Done")
		expectMirrored("Done", "appended", "early", "delivered")
		p.Expect("replicate status", 0, "...old new in sync...")
		p.Expect("audit", 0, "...Clients can reach all the mail that was found...")
		p.Expect("check", 0, "...ok backend old standby: new, in sync...")
	})
}

func TestFlagsAndAttributesFollow(t *testing.T) {
	lab.Slow(t)
	forEachPair(t, func(t *testing.T, p *pair) {
		p.startReplicator()
		c := p.proxy.Login(t, p.User)
		c.Create("Work", "Gone")
		c.Append("Work", lab.NewMessage("flagged"), lab.NewMessage("expunged"))
		c.OK("SELECT Work")
		c.OK(`STORE 1 +FLAGS (\Flagged label)`)
		c.OK(`STORE 2 +FLAGS (\Deleted)`)
		c.OK("EXPUNGE")
		c.OK("SUBSCRIBE Work")
		c.OK("SETACL Work bob lrs")
		c.OK(`SETMETADATA Work (/private/comment "mine")`)
		c.OK("DELETE Gone")
		rig.ActivateScript(t, p.proxy.AddrOf("sieve"), p.User, "keep;\r\n")
		for command, expected := range map[string]string{
			"UID SEARCH FLAGGED KEYWORD label": "SEARCH 1", "STATUS Work (MESSAGES)": "MESSAGES 1", `LSUB "" *`: "Work",
			"GETACL Work": "bob lrs", "GETMETADATA Work /private/comment": "mine",
		} {
			lab.WaitUntil(t, command+" to show "+expected, func() bool {
				there := p.standby.Login(t, p.User)
				defer there.Close()
				there.OK("EXAMINE Work")
				return strings.Contains(strings.Join(there.Do(command).Untagged, " "), expected)
			})
		}
		p.Expect("replicate --once", 0, "new is in sync with old.")
		if names := p.standby.Login(t, p.User).Names(`LIST "" Gone`); names != nil {
			t.Errorf("the standby still has %q", names)
		}
		sieve := lab.Dial(t, p.standby.Sieve)
		rig.ReadSieveResponse(sieve)
		rig.LogInToSieve(sieve, p.User)
		if sieve.Send("LISTSCRIPTS\r\n"); !strings.Contains(rig.ReadSieveResponse(sieve), "ACTIVE") {
			t.Error("the standby has no active script")
		}
	})
}

func TestSharedMailIsReplicated(t *testing.T) {
	lab.Slow(t)
	forEachPair(t, func(t *testing.T, p *pair) {
		p.primary.CreateShared(t, "news")
		replicator := p.startReplicator()
		p.proxy.Login(t, p.User).Append("Shared Folders/news", lab.NewMessage("shared"))
		replicator.Kill()
		p.addUser("aaron") // On Dovecot, the first user stands in for the shared mail.
		p.Expect("replicate --once", 0, "...")
		before := readView(p.proxy.Login(t, p.User), "Shared Folders/news")
		p.primary.Kill()
		p.Expect("failover old", 0, "...")
		readView(p.login(p.User), "Shared Folders/news").expectKept(t, before)
	})
}

func TestADeadStandbyIsOutOfSyncBeforeTheAcknowledgement(t *testing.T) {
	t.Parallel()
	p := newPair(t, dovecot, dovecot)
	p.startReplicator()
	p.standby.Kill()
	p.deliver(p.User, lab.NewMessage("alone"))
	p.Expect("replicate status", 1, "...OUT OF SYNC user/"+p.User+"...")
	p.standby.Start(t)
	lab.WaitUntil(t, "the standby to catch up", func() bool {
		return lab.Try(t, lab.Imapproxy(t, "replicate", "status", "--config", p.Config)).Code == 0
	})
	readView(p.standby.Login(t, p.User), "INBOX").expectSubjects(t, "alone")
}

func TestUndeleteRestoresWhatWasExpunged(t *testing.T) {
	forEachPair(t, func(t *testing.T, p *pair) {
		p.startReplicator()
		c, expunged := p.proxy.Login(t, p.User), rig.WithFlags(lab.NewMessage("expunged"), `\Seen`)
		c.Create("Work")
		c.Append("INBOX", expunged, lab.NewMessage("moved"), lab.NewMessage("kept"))
		c.OK("SELECT INBOX")
		c.OK("MOVE 2 Work")
		c.OK(`STORE 1 +FLAGS (\Deleted)`)
		c.OK("EXPUNGE")
		p.Expect("undelete "+p.User+" --dry-run", 0, "Would restore 1 message...")
		p.Expect("undelete "+p.User+" --since 2100-01-01", 0, "No message...")
		p.Expect("undelete user/"+p.User, 0, "Restored 1 message to user/"+p.User+"/Restored.")
		p.Expect("undelete user/"+p.User, 0, "No message...")
		c.ExpectMessages("Restored", expunged)
		p.standby.Login(t, p.User).ExpectMessages("Restored", expunged)
		p.Expect("undelete shared/news", 1, "...is not a user")
	})
}

func TestZeroRetentionKeepsNothing(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	p := newPair(t, dovecot, dovecot)
	p.Put("settings", "soft_delete_retention: 0s")
	c := p.primary.Login(t, p.User)
	c.Append("INBOX", rig.WithFlags(lab.NewMessage("secret"), `\Deleted`))
	p.Expect("replicate --once", 0, "...")
	c.OK("SELECT INBOX")
	c.OK("EXPUNGE")
	p.Expect("undelete "+p.User+" --since 7d", 0, "No message...")
	p.standby.Login(t, p.User).ExpectMessages("INBOX")
}

func TestUnusableStandbysAreRefused(t *testing.T) {
	t.Parallel()
	c := rig.NewLiveCluster(t, lab.SharedConsul(t), map[string]string{"old": "127.0.0.1:1", "new": "127.0.0.1:2"})
	c.Expect("backend set old --standby nowhere", 1, `...there is no backend "nowhere"`)
	c.Expect("backend set old --standby old", 1, "...cannot be its own standby")
	c.Expect("backend set old --standby new", 1, "...old needs a master login and a control entry...")
	c.Expect("failover old", 1, "...backend old has no usable standby...")
	c.Expect("backend set old --control cyrus", 0, "...")
	c.Expect("backend set new --control cyrus", 0, "...")
	c.Put("proxies/earlier/host-1", "{}")
	c.Expect("backend set old --standby new", 1, "...the proxy earlier is too old...")
	c.Remove("proxies/earlier")
	c.Expect("backend set old --standby new", 0, "...")
	c.Expect("backend delete new", 1, "...new is the standby of old...")
}

func TestMovesKeepASecondCopy(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	p, third := newPair(t, dovecot, dovecot), startServer(t, dovecot)
	third.AddUser(t, p.User, lab.Password)
	p.Put("backends/third", formatEntry(third))
	p.startReplicator()
	p.deliver(p.User, lab.NewMessage("first"))
	p.Expect("move user/"+p.User+" third", 0, "...")
	p.deliver(p.User, lab.NewMessage("second"))
	p.Expect("audit", 0, "...")
	p.Expect("move user/"+p.User+" old", 0, "...")
	before := readView(p.proxy.Login(t, p.User), "INBOX")
	before.expectSubjects(t, "first", "second")
	readView(p.standby.Login(t, p.User), "INBOX").expectKept(t, before)
	p.deliver(p.User, lab.NewMessage("third"))
	p.Expect("move user/"+p.User+" new", 0, "...")
	after := readView(p.proxy.Login(t, p.User), "INBOX")
	after.expectKept(t, before)
	after.expectSubjects(t, "first", "second", "third")
}

func TestDeletingAUserIsNoWipe(t *testing.T) {
	lab.Slow(t)
	forEachPair(t, func(t *testing.T, p *pair) {
		leaver := lab.NewUser(t)
		p.addUser(leaver)
		replicator := p.startReplicator()
		c := p.proxy.Login(t, leaver)
		c.Create("Work")
		c.Append("Work", lab.NewMessage("erased")) // The last checkpoints that are saved are this user's.
		c.Close()
		p.Expect("purge --older-than 0s --yes", 0, "No stale copy...")
		p.Expect("user delete "+leaver+" --yes", 0, "...new standby...Deleted user/"+leaver+"...")
		replicator.Signal(t, syscall.SIGTERM)
		replicator.Wait(t)
		p.Expect("user delete "+leaver+" --dry-run", 0, "...has no mail, scripts, routes or grants...")
		p.primary.Kill()
		p.Expect("failover old", 0, "...new now serves 256 of the 256 buckets...")
	})
}
