package production

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestDryRunFindsMessagesThatTheDestinationAlters(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	for expected, text := range map[string]string{
		"...backend new has altered the bytes of UID 2; --inexact...": "Subject: caf\xe9\r\n\r\nx\r\n",
		"...UID 2...--skip...": "From: a@example.org\r\nbad header\r\n\r\nx\r\n",
	} {
		s := newSite(t, sharedDovecot(t), sharedCyrus(t))
		s.onOld().Append("INBOX", lab.NewMessage("plain"), lab.Message{Body: text})
		s.expectBoth(1, expected)
		admin := lab.Dial(t, s.to.Addr)
		admin.Login(lab.Admin, lab.MasterPassword)
		rig.ExpectNames(t, admin, `LIST "" DELETED/user/`+s.User+"*")
	}
}

func TestMessageWithMaskedNULStopsTheMove(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	s := newSite(t, sharedDovecot(t), lab.Shared(t, lab.DefaultDebian().Dovecot().Second()))
	s.onOld().Append("INBOX", lab.Message{Body: "Subject: dash\r\n\r\n\u2014\r\n"})
	lab.WriteFile(t, filepath.Join(getHome(s.from, s.User), "Maildir", "new"), "1.binary", "Subject: binary\r\nContent-Transfer-Encoding: binary\r\n\r\na\x00b\r\n")
	s.expectBoth(1, "...has altered the bytes of UID 2...")
}

func TestDryRunFindsRefusedNamesAndRights(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	s := newSite(t, lab.StartCyrus(t, lab.CyrusOptions{}), sharedDovecot(t))
	s.onOld().Create("Work")
	s.expectBoth(1, "...", "--destination-user", lab.NewUser(t))
	s.onOld().OK("SETACL Work anyone lr")
	s.expectBoth(1, "...--accept-loss acl...")

	s = newSite(t, sharedDovecot(t), sharedCyrus(t))
	s.onOld().Create("a{b")
	s.expectBoth(1, "...user/"+s.User+"/a{b: backend new did not create ...")
}

func TestDryRunKnowsTheConfiguredSpecialUses(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	const uses = "namespace inbox {\n mailbox Sent {\n special_use = \\Sent\n }\n}"
	from, like := startDovecot(t, lab.DovecotOptions{Extra: uses}), startDovecot(t, lab.DovecotOptions{Extra: uses})
	for _, hasControl := range []bool{true, false} {
		for to, code := range map[*lab.Server]int{like: 0, sharedDovecot(t): 1} {
			s := newSite(t, from, to)
			if s.onOld().Create("Sent"); !hasControl {
				s.Put("backends/new", to.Entry("master: cluster"))
			}
			result := lab.Try(t, s.MoveCommand("", "--dry-run"))
			if result.Code != code || strings.Contains(result.Stderr, "special use") != (code == 1) {
				t.Errorf("the dry run exited with %d, expected %d: %s", result.Code, code, result.Stderr)
			}
			rig.ExpectNames(t, s.onNew(), `LIST (SUBSCRIBED) "" *`)
			rig.ExpectNames(t, s.onNew(), `LIST "" *`, "INBOX")
			s.Move("", code, "...")
		}
	}
}

func TestDryRunChecksScripts(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	s := newSite(t, lab.StartCyrus(t, lab.CyrusOptions{Debian: lab.Debian12, Endpoints: true}), startDovecot(t, lab.DovecotOptions{Endpoints: true}))
	rig.ActivateScript(t, s.from.Sieve, s.User, `require "imapflags"; keep;`)
	s.expectBoth(1, "...--accept-loss sieve ...imapflags...")
}

func TestCheckPassesWhereEachServerKnowsOnlyItsOwnUsers(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	from := startDovecot(t, lab.DovecotOptions{OnlyUsers: true, Users: map[string]string{"anna@acme.example": lab.Password, "info@acme.example": lab.Password}})
	s := newSite(t, from, startDovecot(t, lab.DovecotOptions{OnlyUsers: true}))
	s.Expect("check --user anna@acme.example", 0, "...")
	s.Put("backends/new", s.to.Entry("master: cluster"))
	s.Expect("check --user anna@acme.example", 0, "...since it does not know anna@acme.example...")

	from.Login(t, "info@acme.example").OK("SETACL INBOX anna@acme.example lr")
	s.Expect("check --compare old --user anna@acme.example", 1, "...user/name@acme.example/Folder...namespaces: {qualify_users: true}...")
}
