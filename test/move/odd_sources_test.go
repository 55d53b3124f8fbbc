package move

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestOddSources(t *testing.T) {
	t.Parallel()
	rig.InParallel(t, lab.SharedConsul(t), map[string]func(*testing.T, *lab.Consul){
		"virtual folders and a global ACL": moveLeavesOutWhatIsConfigured,
		"Courier":                          moveFromCourier,
		"a message that cannot be read":    moveNamesAnUnreadableMessage,
		"a folder that cannot be read":     moveNamesAnUnreadableFolder,
		"more dots than one transaction":   moveMountsManyDottedFolders,
		"one UIDVALIDITY":                  moveNeverLowersTheModSeq,
	})
}

func moveLeavesOutWhatIsConfigured(t *testing.T, consul *lab.Consul) {
	dir := lab.Dir(t)
	rig.NoError(t, os.Mkdir(filepath.Join(dir, "All"), 0o777))
	lab.WriteFile(t, dir, "All/dovecot-virtual", "*\n  all\n")
	rig.NoError(t, os.Chmod(filepath.Join(dir, "All"), 0o777))
	globalACL := lab.WriteFile(t, lab.Dir(t), "global-acl", "* user=auditor lr\n")
	from := lab.StartDovecot(t, lab.DovecotOptions{Extra: fmt.Sprintf(`
		protocol imap {
			mail_plugins = $mail_plugins virtual
		}
		plugin {
			acl = vfile:%s
		}
		namespace virtual {
			prefix = Virtual/
			separator = /
			location = virtual:%s:INDEX=MEMORY
		}`, globalACL, dir), Extra24: fmt.Sprintf(`
		mail_plugins {
			virtual = yes
		}
		acl_global_path = %s
		namespace virtual {
			prefix = Virtual/
			separator = /
			mail_driver = virtual
			mail_path = %s
			mail_index_path = MEMORY
		}`, globalACL, dir)})
	m, message := newMoving(t, consul, from, lab.Shared(t, lab.Dovecot2)), lab.NewMessage("once")
	m.old.Append("INBOX", message)
	m.old.ExpectMessages("Virtual/All", message)
	m.Move("", 0, `Moved ... (mailboxes: 1, messages: 1)...Virtual is left out: its folders are virtual...the rights of "#auditor" are left out...`, "--accept-loss=shares")
	rig.ExpectMailboxes(t, m.new, "LIST", "INBOX")
	m.Expect("audit user/"+m.User, 0, "...")
}

func makeUnreadable(t *testing.T, s *lab.Server, user, subject string) {
	lab.RequireMaildir(t)
	files, _ := filepath.Glob(filepath.Join(s.Maildir(user), "[cn][ue][rw]", "*"))
	at := slices.IndexFunc(files, func(path string) bool { return strings.Contains(rig.ReadFile(t, path), "Subject: "+subject) })
	rig.NoError(t, os.Chmod(files[at], 0))
}

func moveFromCourier(t *testing.T, consul *lab.Consul) {
	from, to := lab.StartCourier(t, lab.CourierOptions{}), lab.Shared(t, lab.Dovecot2)
	c, good := rig.NewLiveCluster(t, consul, map[string]string{"new": to.Addr}), lab.NewMessage("good")
	c.Put("backends/old", from.Entry())
	old := lab.Dial(t, from.Addr)
	old.Login(c.User, lab.Password)
	old.Create("INBOX.Team")
	old.OK("SETACL INBOX.Team bob lr")
	old.Append("INBOX", good)
	old.OK("SELECT INBOX")
	old.Append("INBOX", lab.NewMessage("bad"))
	old.OK("SELECT INBOX")
	makeUnreadable(t, from, c.User, "bad")

	c.Move("", 1, "...--source-password-file...")
	password := "--source-password-file=" + lab.WriteFile(t, c.Dir, "password", lab.Password)
	c.Move("", 1, "...cannot read UID 2, and shows a placeholder...--skip user/"+c.User+":2 ...", password, "--accept-loss=other-users")
	c.Move("", 0, `Moved ..."administrators" are left out...UID 2 is left on old...`, password, "--accept-loss=other-users", "--skip=user/"+c.User+":2")
	moved := to.Login(t, c.User)
	moved.ExpectMessages("INBOX", good)
	if acl := moved.OK("GETACL Team").String(); strings.Contains(acl, "administrators") || !strings.Contains(acl, "bob lr") {
		t.Errorf("the ACL is %s", acl)
	}
}

func moveNamesAnUnreadableMessage(t *testing.T, consul *lab.Consul) {
	from, good := lab.Shared(t, lab.Dovecot1), lab.NewMessage("good")
	m := newMoving(t, consul, from, lab.Shared(t, lab.CyrusAlt))
	m.old.Append("INBOX", good, good, good, lab.NewMessage("bad"), good)
	makeUnreadable(t, from, m.User, "bad")
	m.Move("", 1, "...old cannot read UID 4: ...--skip user/"+m.User+":4 The route is unchanged...")
	m.Move("", 0, "Moved ...UID 4 is left on old...", "--skip", "user/"+m.User+":4")
	m.new.ExpectMessages("INBOX", good, good, good, good)
	m.Expect("audit user/"+m.User, 1, "...user/"+m.User+" old 5 some of it came after the move, or was left out...")
}

func moveNamesAnUnreadableFolder(t *testing.T, consul *lab.Consul) {
	m := newMoving(t, consul, lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.Dovecot2))
	m.old.Create("Sealed")
	m.old.Append("Sealed", lab.NewMessage("secret"))
	m.old.OK("SETACL Sealed " + m.User + " l")
	wayOn := "route set user/" + m.User + "/Sealed old"
	m.Move("", 1, "...Sealed: ...imapproxy "+wayOn+" The route is unchanged...")
	m.Expect(wayOn, 0, "...")
	m.Move("", 0, "Moved ...")
}

func moveMountsManyDottedFolders(t *testing.T, consul *lab.Consul) {
	lab.RequireMaildir(t) // Other formats store a dot as it is.
	m, message, late := cyrusToDovecot(t, consul), lab.NewMessage("dotted"), lab.NewMessage("late")
	names := []string{"Lists"}
	for i := range 70 {
		names = append(names, fmt.Sprintf("Lists/example%d.org", i))
	}
	m.old.Create(names...)
	m.old.Append("Lists/example7.org", message)
	m.Move("", 0, `Moved ...example7.org is stored on new as "Lists/example7^org"...`)
	m.old.Append("Lists/example7.org", late)
	m.Move("", 0, "...Late arrivals swept from old: 1...")
	c := m.StartProxy("p").Login(t, m.User)
	rig.ExpectMailboxes(t, c, "LIST", append(names, "INBOX")...)
	c.ExpectMessages("Lists/example7.org", message, late)
	m.Expect("audit user/"+m.User, 0, "...")
}

func moveNeverLowersTheModSeq(t *testing.T, consul *lab.Consul) {
	from, to := lab.Shared(t, lab.Dovecot1), lab.StartDovecot(t, lab.DovecotOptions{Control: true})
	for _, controlled := range []bool{false, true} {
		m, message := newMoving(t, consul, from, to), rig.WithFlags(lab.NewMessage("kept"), `\Answered`)
		if controlled {
			m.Put("backends/new", to.Entry("master: cluster", to.Control()))
		}
		setValidity(m.LiveCluster, from, "INBOX", "77")
		setValidity(m.LiveCluster, to, "INBOX", "77")
		m.old.Append("INBOX", message, message)
		m.old.OK("SELECT INBOX (CONDSTORE)")
		for range 10 {
			m.old.OK(`STORE 2 +FLAGS (\Flagged)`)
			m.old.OK(`STORE 2 -FLAGS (\Flagged)`)
		}
		m.old.OK("UNSELECT")
		before := statusItem(m.old, "INBOX", "HIGHESTMODSEQ")
		m.Move("", 0, "Moved ...", "--keep-uids=false")
		c := to.Login(t, m.User)
		if renewed := statusItem(c, "INBOX", "UIDVALIDITY") != "77"; renewed != controlled {
			t.Errorf("with control %v, the UIDVALIDITY is new: %v", controlled, renewed)
		}
		if c.ExpectMessages("INBOX", message, message); !controlled {
			c.Run("C: a UID SEARCH MODSEQ " + before + "\nS: ...\nS: * SEARCH 1 2 (MODSEQ ...\nS: a OK ...")
		}
	}
}
