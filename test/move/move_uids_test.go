package move

import (
	"fmt"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func setValidity(c *rig.LiveCluster, s *lab.Server, mailbox, validity string) {
	lab.Run(c, s.Tool("doveadm", "mailbox", "update", "-u", c.User, "--uid-validity", validity, mailbox))
}

func moveNeverReusesValidity(t *testing.T, consul *lab.Consul) {
	from, to := lab.Shared(t, lab.Dovecot2), lab.Shared(t, lab.Dovecot1)
	m, gap, kept, theirs := newMoving(t, consul, from, to), lab.NewMessage("gap"), lab.NewMessage("kept"), lab.NewMessage("theirs")
	m.old.Create("Empty", "Used")
	m.new.Create("Empty", "Used")
	for _, mailbox := range []string{"INBOX", "Empty", "Used"} {
		setValidity(m.LiveCluster, from, mailbox, "77")
		setValidity(m.LiveCluster, to, mailbox, "77")
		m.old.Append(mailbox, gap, kept, gap, gap, kept, gap)
		expungeMessages(m.old, mailbox, "1,3,4,6")
	}
	m.new.Append("Used", theirs, theirs)
	m.Move("", 0, "Moved ... UIDs have changed...")

	c := to.Login(t, m.User)
	if statusItem(c, "Empty", "UIDVALIDITY") == "77" {
		t.Error("a mailbox that could be made anew has the old UIDVALIDITY")
	}
	if next, uids := statusItem(c, "INBOX", "UIDNEXT"), uidsIn(c, "INBOX"); uids != "2 5" || next != "7" {
		t.Errorf("INBOX has the UIDs %s and then %s, want those of the source", uids, next)
	}
	// The second message can keep its UID. The others must have ones that the source never gave.
	if uids := uidsIn(c, "Used"); uids != "5 7 8 9" {
		t.Errorf("Used has the UIDs %s", uids)
	}
	c.ExpectMessages("Empty", kept, kept)
	c.ExpectMessages("INBOX", kept, kept)
	c.ExpectMessages("Used", kept, theirs, theirs, kept)
}

func moveWithDoveadm(t *testing.T, consul *lab.Consul) {
	from, to := lab.Shared(t, lab.Dovecot23), lab.Shared(t, lab.Dovecot23b)
	c := rig.NewLiveCluster(t, consul, map[string]string{"old": from.Addr, "new": to.Addr})
	old, kept, late := from.Login(t, c.User), rig.WithFlags(lab.NewMessage("kept"), `\Seen`), lab.NewMessage("late")
	old.Create("Work")
	old.Append("Work", lab.NewMessage("gap"), kept)
	expungeMessages(old, "Work", "1")

	_, finish := c.PauseMove("--with", fmt.Sprintf(`%[1]s -c %[2]s sync -u "$IMAPPROXY_USER" env -i %[1]s -c %[3]s dsync-server -u "$IMAPPROXY_USER"`,
		lab.RequireProgram(t, "doveadm"), from.Config, to.Config))
	old.Append("Work", late)
	finish(0)
	moved := to.Login(t, c.User)
	if before, after := statusItem(old, "Work", "UIDVALIDITY"), statusItem(moved, "Work", "UIDVALIDITY"); before != after {
		t.Errorf("UIDVALIDITY went from %s to %s", before, after)
	}
	moved.ExpectMessages("Work", kept, late)
	moved.Run("C: a UID SEARCH ALL\nS: * SEARCH 2 3\nS: a OK ...")
}

func moveChecksTheCopier(t *testing.T, consul *lab.Consul) {
	c := cyrusToDovecot(t, consul)
	c.old.Create("Work")
	c.old.Append("Work", lab.NewMessage("left behind"))
	c.Move("", 1, "...the --with command failed: exit status 3 The route is unchanged...", "--with", "exit 3")
	c.Move("", 1, "...Work: the --with command did not create it on new...", "--with", "true")
	c.Move("", 1, "...longer than --max-hold...", "--max-hold=300ms", "--with", `test $IMAPPROXY_PHASE = copy || sleep 60`)
	c.new.Create("Work")
	c.Move("", 1, "...Work: UID 1 has no copy on new...", "--with", "true")
	c.ExpectRoute("old")
}
