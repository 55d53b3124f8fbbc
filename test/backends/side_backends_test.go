package backends

import (
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestSideBackendsOpenOnFirstUseAndCloseWithTheSession(t *testing.T) {
	t.Parallel()
	u := rig.NewSplitUser(t)
	_, c := u.Start(t)
	for _, step := range []struct {
		command string
		logins  [3]int
	}{
		{"NAMESPACE", [3]int{1, 0, 0}},
		{"SELECT INBOX", [3]int{1, 0, 0}},
		{`LIST "" INBOX`, [3]int{1, 0, 0}},
		{"STATUS Archive (MESSAGES)", [3]int{1, 1, 0}},
		{"SELECT Archive", [3]int{1, 1, 0}},
		{`LIST "" *`, [3]int{1, 1, 1}},
		{"SELECT " + lab.Quote(u.Team), [3]int{1, 1, 1}},
	} {
		c.OK(step.command)
		if got := [3]int{rig.CountLogins(u.Home.Relay), rig.CountLogins(u.Archive.Relay), rig.CountLogins(u.Shared.Relay)}; got != step.logins {
			t.Fatalf("after %s the backends have seen %v logins, want %v", step.command, got, step.logins)
		}
	}
	c.Close()
	lab.WaitUntil(t, "the backend connections to close", func() bool {
		return u.Home.Relay.Open()+u.Archive.Relay.Open()+u.Shared.Relay.Open() == 0
	})
}

func TestADeadSideBackendCostsOnlyItsMailboxes(t *testing.T) {
	t.Parallel()
	u, message := rig.NewSplitUser(t), lab.NewMessage("safe")
	u.Archive.Relay.Refuse(true)
	_, c := u.Start(t)
	c.Append("INBOX", message)
	c.Run(`
		C: a SELECT INBOX
		S: ...
		S: a OK ...
		C: b COPY 1 Archive
		S: b NO [UNAVAILABLE] ...
		C: c APPEND Archive {5+}
		C: hello
		S: c NO [UNAVAILABLE] ...
		C: d SELECT Archive
		S: ...
		S: d NO [UNAVAILABLE] ...
		C: e STORE 1 +FLAGS (\Deleted)
		S: e BAD ...
		# A sync client would delete a folder that a successful listing lacks.
		C: f LIST "" *
		S: ...
		S: f NO [UNAVAILABLE] ...
		C: g SELECT "${team}"
		S: ...
		S: g OK ...`)
	c.ExpectMessages("INBOX", message)

	u.Archive.Relay.Refuse(false)
	lab.WaitUntil(t, "Archive to come back", func() bool { return c.Do("SELECT Archive").Status == "OK" })
	u.Archive.Relay.CutAll()
	c.Run("S: * BYE [UNAVAILABLE] ...")
}

func TestASideBackendThatRefusesThePasswordIsAskedOnce(t *testing.T) {
	t.Parallel()
	u := rig.NewSplitUser(t)
	relay := lab.StartRelay(t, lab.StartDovecot(t, lab.DovecotOptions{NoPasswords: true}).Addr)
	u.Cluster.Backends["archive"] = relay.Entry()
	_, c := u.Start(t)
	for range 3 {
		c.Run("C: a STATUS Archive (MESSAGES)\nS: a NO [UNAVAILABLE] ...")
	}
	if n := rig.CountLogins(relay); n != 1 {
		t.Errorf("%d logins", n)
	}
}

func TestOnlyTheSelectedBackendIsHeard(t *testing.T) {
	t.Parallel()
	u, doomed := rig.NewSplitUser(t), lab.NewMessage("marked, but not expunged")
	doomed.Flags = []string{`\Deleted`}
	home, archive := u.Home.Login(t, u.Name), u.Archive.Login(t, u.Name)
	home.Append("INBOX", doomed)
	_, c := u.Start(t)
	c.OK("SELECT INBOX")
	c.OK("SELECT Archive")
	home.ExpectMessages("INBOX", doomed)

	home.Append("INBOX", doomed)
	c.Run(`
		C: a STATUS INBOX (MESSAGES)
		S: * STATUS ...INBOX... (MESSAGES 2)
		S: a OK ...
		C: b IDLE
		S: + ...`)
	archive.Append("Archive", lab.NewMessage("pushed"))
	c.Run(`
		S: * 1 EXISTS
		C: DONE
		S: ...
		S: b OK ...`)
}
