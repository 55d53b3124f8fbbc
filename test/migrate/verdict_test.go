package migrate

import (
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestASecondEntryForTheSourceKeepsItOn(t *testing.T) {
	s := newSite(t, 2)
	s.Put("backends/alias", s.old.Entry("master: cluster"))
	s.Expect("route set user/"+s.users[0]+" alias", 0, "...")
	s.Expect(both, 0, "...")
	s.Expect("route set default one", 0, "...")
	s.Expect(both, 0, "...old cannot be switched off yet: the route user/"+s.users[0]+" leads to alias, which serves the same mail...")
}

func TestASweepThatFailsKeepsTheSourceOn(t *testing.T) {
	lab.Slow(t)
	s, user := newSite(t, 0), lab.NewUser(t)
	s.useOwnDovecots()
	source := lab.StartDovecot(t, lab.DovecotOptions{Control: true, Users: map[string]string{user: lab.Password}})
	s.Put("backends/source", source.Entry("master: cluster", source.Control()))
	s.Put("routes/default", "source")
	news, c := source.CreateShared(t, "news"), source.Login(t, user)
	c.Append("INBOX", lab.NewMessage("own"))
	c.Append(news, lab.NewMessage("for all"))
	migrate, acting := "migrate --from source --to one", " --inexact --source-user "+user+" --destination-user "+user
	s.Expect(migrate+acting, 0, "...")

	c.Append(news, lab.NewMessage("late"))
	s.Expect("route set default one", 0, "...")
	s.Expect(migrate, 1, "...source cannot be switched off yet: no client can reach the mail in shared/...")
	s.Expect(migrate+acting, 0, "...was swept...source can be switched off...")
}

func TestAcceptedLossKeepsTheSourceOn(t *testing.T) {
	s := newSite(t, 1)
	s.old.Login(t, lab.Admin).OK("SETQUOTA user" + s.old.Delimiter + s.users[0] + " (STORAGE 54321)")
	s.Expect(both+" --dry-run", 1, "...To accept all these losses, pass --accept-loss quota ...")
	s.Expect(both+" --accept-loss quota", 0, "...")
	s.Expect("route set default one", 0, "...")
	s.Expect(both, 0, "...old cannot be switched off yet: data of user/"+s.users[0]+" is only there, after an accepted loss: quota...")
}

// fileAway has a user work on after a move that failed, so that the copies are out of date.
func (s *site) fileAway(p *lab.Proxy, user string) {
	c := p.Login(s, user)
	defer c.Close()
	c.Create("Done")
	c.OK("SELECT INBOX")
	c.OK("MOVE 1 Done")
}

func (s *site) expectFiled(p *lab.Proxy, user string) {
	c := p.Login(s, user)
	c.ExpectMessages("Done", s.mail[user])
	c.ExpectMessages("INBOX")
}

func TestAFailureOutlastsARunWithOtherUsers(t *testing.T) {
	lab.Slow(t)
	s := newSite(t, 2)
	p := s.StartProxy("proxy")
	batch := func(i int) string {
		return "migrate --from old --to one --users " + lab.WriteFile(t, s.Dir, "users.txt", s.users[i])
	}
	s.Expect(batch(0)+" --max-hold 1ns", 1, "...Failed: user/"+s.users[0]+"...")
	s.Expect(batch(1), 1, "...one 1 1 ...Failed: user/"+s.users[0]+"...")
	s.fileAway(p, s.users[0])
	s.Expect(batch(0), 0, "...one 2 2 ...")
	s.expectFiled(p, s.users[0])
}

func TestChangingDefaultTooEarlyMovesNobody(t *testing.T) {
	lab.Slow(t)
	for _, early := range []string{"one", "two"} {
		t.Run(early, func(t *testing.T) {
			s := newSite(t, 1)
			p, user := s.StartProxy("proxy"), s.users[0]
			s.Expect("migrate --from old --to one --max-hold 1ns", 1, "...the route default leads there; leave it so...")
			s.fileAway(p, user)
			s.Expect("route set --yes default "+early, 0, "...")
			s.Expect(both, 1, "...Failed: user/"+user+": it has never moved, ...route set user/"+user+" old...cannot be switched off...")
			s.Expect("route set --yes user/"+user+" old", 0, "...")
			s.Expect(both, 0, "...one 1 1 ...old can be switched off...")
			s.expectFiled(s.StartProxy("later"), user)
		})
	}
}

func TestAWrongMasterPasswordGivesNoMap(t *testing.T) {
	s, user := newSite(t, 0), lab.NewUser(t)
	s.Put("backends/two", s.two.Entry("master: cluster"))
	s.two.Login(t, user).Append("INBOX", lab.NewMessage("there"))
	lab.WriteFile(t, s.Dir, "master.secret", "wrong\n")
	s.Expect("route discover two --users "+lab.WriteFile(t, s.Dir, "users.txt", user), 1, "...no map was made...refused the master login for every user...")
}

func TestASharedMailboxDoesNotMoveWithoutItsACL(t *testing.T) {
	s := newSite(t, 1)
	s.useOwnDovecots()
	user, news := s.users[0], s.old.CreateShared(t, "news")
	s.old.Login(t, user).Append(news, lab.NewMessage("for all"))
	s.old.Login(t, lab.Admin).OK("SETACL news anyone lrs")
	s.Expect(both+" --source-user "+user+" --destination-user "+user, 1, "...Failed: shared/...may not read its ACL...--source-user...")
}
