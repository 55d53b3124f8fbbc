package standby

import (
	"fmt"
	"testing"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestFailoverAndFailbackKeepMailAndUIDs(t *testing.T) {
	forEachPair(t, func(t *testing.T, p *pair) {
		replicator := p.startReplicator()
		p.deliver(p.User, lab.NewMessage("before"))
		replicator.Kill()
		p.primary.Login(t, p.User).Append("INBOX", lab.NewMessage("unacknowledged"))
		seen := readView(p.primary.Login(t, p.User), "INBOX")
		p.primary.Kill()
		p.Expect("failover old --dry-run", 0, "...Nothing was changed.")
		p.Expect("failover old", 0, "...new now serves 256 of the 256 buckets of old...")
		p.awaitBuckets("failed_over", routing.Buckets)
		p.deliver(p.User, lab.NewMessage("during"))
		c := p.login(p.User)
		during := readView(c, "INBOX")
		during.expectSubjects(t, "before", "during")
		if during.validity != seen.validity || during.subjects[1] != "before" || during.subjects[2] != "" {
			t.Errorf("a client that has seen %v now sees %v", seen, during)
		}
		p.Expect("backend set old --standby=", 1, "...is failed over...")

		p.primary.Start(t)
		p.primary.Login(t, p.User).Append("INBOX", lab.NewMessage("split brain"))
		p.Expect("failback old --dry-run", 0, "...Messages that only it has: 2...")
		p.Expect("failback old", 0, "old serves 256 of its 256 buckets...reconciled: 2.")
		p.awaitBuckets("in_sync", routing.Buckets)
		for _, c := range []*lab.Client{p.login(p.User), p.primary.Login(t, p.User), p.standby.Login(t, p.User)} {
			after := readView(c, "INBOX")
			after.expectKept(t, during)
			after.expectSubjects(t, "before", "during", "unacknowledged", "split brain")
			if after.subjects[2] != "" && after.subjects[2] != "unacknowledged" {
				t.Errorf("UID 2 has become %q", after.subjects[2])
			}
		}
	})
}

func TestALiveFailoverEndsNoSession(t *testing.T) {
	forEachPair(t, func(t *testing.T, p *pair) {
		p.startReplicator()
		c := p.proxy.Login(t, p.User)
		c.Append("INBOX", lab.NewMessage("before"))
		m := rig.NewMirror(t, c, "INBOX")
		p.Expect("failover old", 0, "new now serves 256 of the 256 buckets...")
		m.OK("APPEND INBOX " + lab.Literal(lab.NewMessage("during").Body))
		m.OK(`STORE 1 +FLAGS (\Seen)`)
		m.ExpectAs(p.standby.Login(t, p.User), "INBOX")
		p.Expect("failback old", 0, "old serves 256 of its 256 buckets...")
		m.OK("APPEND INBOX " + lab.Literal(lab.NewMessage("after").Body))
		m.ExpectAs(p.primary.Login(t, p.User), "INBOX")
		readView(p.standby.Login(t, p.User), "INBOX").expectSubjects(t, "before", "during", "after")
	})
}

func TestFailbackToAnOldOrEmptyDisk(t *testing.T) {
	lab.Slow(t)
	forEachPair(t, func(t *testing.T, p *pair) {
		p.startReplicator()
		restoreEmpty := p.primary.BackUp(t)
		c := p.login(p.User)
		c.Append("INBOX", lab.NewMessage("expunged"), lab.NewMessage("old"))
		restoreOld := p.primary.BackUp(t)
		c = p.login(p.User)
		c.Create("Work")
		c.Append("Work", lab.NewMessage("work"))
		c.Append("INBOX", lab.NewMessage("recent"))
		c.OK("SELECT INBOX")
		c.OK(`STORE 1 +FLAGS (\Deleted)`)
		c.OK("EXPUNGE")
		p.Expect("replicate --once", 0, "...")
		for i, restore := range []func(){restoreOld, restoreEmpty} {
			p.primary.Kill()
			p.Expect("failover old", 0, "...")
			p.awaitBuckets("failed_over", routing.Buckets)
			c = p.login(p.User)
			c.Append("Work", lab.NewMessage(fmt.Sprint("during ", i)))
			inbox, work := readView(c, "INBOX"), readView(c, "Work")
			restore()
			p.Expect("failback old", 0, "old serves 256 of its 256 buckets...")
			p.awaitBuckets("in_sync", routing.Buckets)
			for _, c := range []*lab.Client{p.login(p.User), p.primary.Login(t, p.User), p.standby.Login(t, p.User)} {
				readView(c, "Work").expectKept(t, work)
				readView(c, "INBOX").expectKept(t, inbox)
				readView(c, "INBOX").expectSubjects(t, "old", "recent")
			}
		}
	})
}

func TestARestoredPrimaryRemovesNothingFromTheStandby(t *testing.T) {
	forEachPair(t, func(t *testing.T, p *pair) {
		c := p.primary.Login(t, p.User)
		c.Append("INBOX", lab.NewMessage("old"))
		restore := p.primary.BackUp(t)
		c = p.primary.Login(t, p.User)
		c.Create("Work")
		c.Append("Work", lab.NewMessage("work"))
		c.Append("INBOX", lab.NewMessage("recent"))
		p.Expect("replicate --once", 0, "...")
		before := readView(p.standby.Login(t, p.User), "INBOX")
		restore()
		p.primary.Login(t, p.User).Append("INBOX", lab.NewMessage("reuses a UID"))
		for range 2 {
			p.Expect("replicate --once", 1, "...FAIL user/"+p.User+"...replicate repair...")
			readView(p.standby.Login(t, p.User), "INBOX").expectKept(t, before)
			readView(p.standby.Login(t, p.User), "Work").expectSubjects(t, "work")
		}
		p.Expect("replicate repair "+p.User, 0, "Messages copied from new to old: 2.")
		p.Expect("replicate --once", 0, "...")
		for _, server := range []*lab.Server{p.primary, p.standby} {
			readView(server.Login(t, p.User), "INBOX").expectSubjects(t, "old", "recent", "reuses a UID")
			readView(server.Login(t, p.User), "Work").expectSubjects(t, "work")
		}
	})
}

func TestARestoredStandbyIsNotPromoted(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	p := newPair(t, dovecot, dovecot)
	restore := p.standby.BackUp(t)
	p.primary.Login(t, p.User).Append("INBOX", lab.NewMessage("only on the primary"))
	p.Expect("replicate --once", 0, "...")
	restore()
	p.primary.Kill()
	p.Expect("failover old", 1, "...has been wiped or restored...--allow-data-loss...")
}

func TestUsersWhoAreOutOfSyncNeedConsent(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	p := newPair(t, dovecot, dovecot)
	p.Put("settings", "standby: {sync_timeout: 200ms}")
	p.primary.Login(t, p.User).Append("INBOX", lab.NewMessage("replicated"))
	p.Expect("replicate --once", 0, "...")
	p.deliver(p.User, lab.NewMessage("not replicated"))
	before := readView(p.primary.Login(t, p.User), "INBOX")
	p.primary.Kill()
	p.Expect("failover old", 1, "...UNAVAILABLE user/"+p.User+"...--allow-data-loss...")
	p.awaitBuckets("failed_over", routing.Buckets-1)
	if reply, _ := lab.Dial(t, p.proxy.Addr).Try("LOGIN " + p.User + " " + lab.Password); reply.Status != "NO" {
		t.Errorf("the login was answered with %s", reply)
	}
	p.Expect("failover old --allow-data-loss", 0, "...")
	during := readView(p.login(p.User), "INBOX")
	if during.expectSubjects(t, "replicated"); during.validity == before.validity {
		t.Error("the UIDVALIDITY is unchanged")
	}
	p.primary.Start(t)
	p.Expect("failback old", 0, "...reconciled: 1.")
	readView(p.login(p.User), "INBOX").expectSubjects(t, "replicated", "not replicated")
}

func TestAutomaticFailover(t *testing.T) {
	t.Parallel()
	lab.Slow(t)
	p := newPair(t, dovecot, dovecot)
	p.Put("settings", "standby: {auto_failover_delay: 1s}")
	p.startReplicator()
	p.deliver(p.User, lab.NewMessage("before"))
	p.primary.Kill()
	readView(p.login(p.User), "INBOX").expectSubjects(t, "before")
}

func TestTwoServersAreEachOthersStandby(t *testing.T) {
	lab.Slow(t)
	forEachPair(t, func(t *testing.T, p *pair) {
		other := lab.NewUser(t)
		p.primary.AddUser(t, other, lab.Password)
		p.standby.AddUser(t, other, lab.Password)
		p.standby.Login(t, other).Append("INBOX", lab.NewMessage("of the other"))
		p.Put("routes/user/"+other, "new")
		p.Expect("backend set new --standby old", 0, "...")
		p.primary.Login(t, p.User).Append("INBOX", lab.NewMessage("of the first"))
		p.Expect("replicate --once", 0, "old is in sync with new. new is in sync with old.")
		p.standby.Kill()
		p.Expect("failover new", 0, "...")
		readView(p.login(other), "INBOX").expectSubjects(t, "of the other")
		readView(p.login(p.User), "INBOX").expectSubjects(t, "of the first")
	})
}
