package production

import (
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestNamesWithControlCharactersAreReachedAndMoved(t *testing.T) {
	t.Parallel()
	for _, to := range []*lab.Server{lab.Shared(t, lab.DefaultDebian().Dovecot().Second()), sharedCyrus(t)} {
		s, message := newSite(t, sharedDovecot(t), to), lab.NewMessage("odd")
		const twiceEncoded, withTab = "&AMMAnA-bersicht", "a&AAk-b"
		old := s.onOld()
		for _, name := range []string{twiceEncoded, twiceEncoded + "/Child", "Tab"} {
			old.Create(name)
			old.Append(name, message)
		}
		renameMaildir(t, s.from, s.User, ".Tab", "."+withTab)
		p := s.StartProxy("proxy")
		expectAll := func() {
			c := p.Login(t, s.User)
			rig.ExpectNames(t, c, `LIST "" *`, twiceEncoded, twiceEncoded+"/Child", "INBOX", withTab)
			for _, name := range []string{twiceEncoded, twiceEncoded + "/Child", withTab} {
				c.ExpectMessages(name, message)
			}
		}
		expectAll()
		s.expectBoth(0, `...a=u0009b is stored on new as "a_b"...`)
		expectAll()
		s.Expect("audit user/"+s.User, 0, "...3 left behind by finished moves...")
	}
}

func TestMailboxesThatListOmitsStopTheMove(t *testing.T) {
	t.Parallel()
	for _, format := range []string{"maildir", "mdbox"} {
		s := newSite(t, startDovecot(t, lab.DovecotOptions{Format: format}), sharedCyrus(t))
		old := s.onOld()
		old.Create("Work", "Work/Hidden", "Work/Closed", "Odd")
		for name, rights := range map[string]string{"Work/Hidden": "rwi", "Work/Closed": "p", "Odd": "lrwia"} {
			old.Append(name, lab.NewMessage(name))
			old.OK("SETACL " + name + " " + s.User + " " + rights)
		}
		if format == "maildir" {
			renameMaildir(t, s.from, s.User, ".Odd", ".Odd..Level")
			s.Move("", 1, `..."Odd//Level" is left behind, since its name is invalid...`, "--dry-run")
		}
		s.expectBoth(1, "...--accept-loss mailboxes ...Work/Closed is left behind: old stores it...Work/Hidden is left behind: old stores it...")
		s.Expect("migrate --from old --to new --accept-loss mailboxes,acl", 1, "...old cannot be switched off yet...Work/Hidden: the server stores it, but lists it for nobody...")
	}
}

// The source is asked about several users in one request, so each answer must reach its own user.
func TestMigrationStopsOnlyTheUsersWithHiddenData(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	s := newSite(t, lab.StartDovecot(t, lab.DovecotOptions{Control: true}), sharedDovecot(t))
	expected := map[string]string{"user/" + s.User: ""}
	for _, loss := range []string{"", "mailboxes", "sieve", "", "sieve", "mailboxes"} {
		user := lab.NewUser(t)
		s.from.AddUser(t, user, lab.Password)
		c := s.from.Login(t, user)
		c.Create("Work")
		c.Append("Work", lab.NewMessage("work"))
		switch expected["user/"+user] = loss; loss {
		case "mailboxes":
			c.OK("SETACL Work " + user + " rwi")
		case "sieve":
			lab.WriteFile(t, getHome(s.from, user), ".dovecot.sieve", "keep;")
		}
	}
	report := filepath.Join(s.Dir, "report.json")
	s.Expect("migrate --from old --to new --parallel 1 --report "+report, 1, "...")
	text, err := os.ReadFile(report)
	if err != nil {
		t.Fatal(err)
	}
	actual := map[string]string{}
	for _, row := range rig.FromJSON[[]struct {
		Name   string
		Losses []string
	}](t, string(text)) {
		actual[row.Name] = strings.Join(row.Losses, ",")
	}
	if !maps.Equal(actual, expected) {
		t.Errorf("the losses are %q, expected %q", actual, expected)
	}
}

func TestUnlistedNamespaceMoves(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	from := startDovecot(t, lab.DovecotOptions{Extra: "namespace past {\n prefix = Past/\n separator = /\n list = no\n location = maildir:~/Past\n}"})
	s, message := newSite(t, from, sharedCyrus(t)), lab.NewMessage("past")
	s.onOld().Create("Past/2019")
	s.onOld().Append("Past/2019", message)
	s.Move("", 0, "Moved ...")
	s.onNew().ExpectMessages("Past/2019", message)
}

func TestVirtualAndPhantomMailboxesAreLeftOut(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	from := startDovecot(t, lab.DovecotOptions{Production: true, Format: "maildir", Extra: "namespace virtual {\n hidden = yes\n}\nmailbox_list_index = no\nmaildir_stat_dirs = no"})
	for _, flags := range [][]string{nil, {`\Flagged`}} {
		s, message := newSite(t, from, sharedCyrus(t)), rig.WithFlags(lab.NewMessage("real"), flags...)
		s.onOld().Append("INBOX", message)
		s.onOld().Create("Real/Empty")
		lab.WriteFile(t, filepath.Join(getHome(from, s.User), "Maildir"), ".dovecot.sieve", "keep;")
		s.expectBoth(0, "...Virtual is left out: its folders are virtual...")
		rig.ExpectNames(t, s.onNew(), `LIST "" *`, "INBOX", "Real", "Real/Empty")
		s.Expect("audit user/"+s.User, 0, "...")
	}
}

func TestSharedMailboxOfSeveralDomainsMovesOnce(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	users := map[string]string{"ann@a.example": lab.Password, "ben@b.example": lab.Password, "eve@c.example": lab.Password}
	from, to := startDovecot(t, lab.DovecotOptions{Users: users}), startDovecot(t, lab.DovecotOptions{Users: users})
	s, first, second := newSite(t, from, to), lab.NewMessage("first"), lab.NewMessage("second")
	team := from.CreateShared(t, "team")
	from.Login(t, "ann@a.example").Append(team, first)
	from.Login(t, "ben@b.example").OK("SUBSCRIBE " + team)
	routes := s.Expect("route discover old", 0, "...shared@b.example/team,old...user/eve@c.example,old...")
	s.Expect("route import "+lab.WriteFile(t, s.Dir, "routes.csv", routes), 0, "Imported ...")
	p := s.StartProxy("proxy")

	s.Expect("migrate --from old --to new", 0, "...")
	p.Login(t, "ben@b.example").Append("Shared Folders/team", second)
	for user := range users {
		p.Login(t, user).ExpectMessages("Shared Folders/team", first, second)
	}
	rig.ExpectNames(t, to.Login(t, "ben@b.example"), `LSUB "" *`, team)
	from.Login(t, "ann@a.example").ExpectMessages(team, first)
	s.Expect("audit", 0, "...Clients can reach all the mail that was found...")
}

func TestDiscoverRoutesAccountWithoutMail(t *testing.T) {
	t.Parallel()
	s := newSite(t, sharedCyrus(t), startDovecot(t, lab.DovecotOptions{Users: map[string]string{"fresh": lab.Password}}))
	s.Expect("route discover new", 0, "...user/fresh,new...")
}
