package migrate

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestDiscoverFindsWhereTheMailIs(t *testing.T) {
	s := newSite(t, 3)
	plain, split, twice, away := s.users[0], s.users[1], s.users[2], lab.NewUser(t)
	s.two.Login(t, away).Append("INBOX", lab.NewMessage("away"))
	s.one.Login(t, twice).Append("INBOX", lab.NewMessage("again"))
	archive := s.one.Login(t, split)
	archive.Create("Archive", "Archive/2020")
	archive.Append("Archive/2020", lab.NewMessage("old"))

	s.Expect("route discover", 1, "imapproxy: no map was made...backend one: its users cannot be listed...")
	s.Expect("route discover old", 0, "name,backends,mode user/"+plain+",old, user/"+split+",old, user/"+twice+",old,")
	users := lab.WriteFile(t, s.Dir, "users.txt", strings.Join([]string{plain, split, twice, away}, "\n"))
	found := s.Expect("route discover --users "+users, 1,
		"name,backends,mode user/"+plain+",old, user/"+split+",old, user/"+split+"/Archive,one, user/"+away+",two, warning: user/"+twice+" has mail on old and one ...")
	s.Expect("route import "+lab.WriteFile(t, s.Dir, "routes.csv", found), 0, "Imported 4 routes...")
	s.Expect("audit --users "+users, 1, "...WHY user/"+twice+" one 1 the route default leads to old imapproxy: no client can reach the mail in 1 mailbox")

	// What a move has left behind is not a second copy.
	s.Expect("move user/"+twice+" one", 0, "...")
	s.Expect("route discover --users "+users, 0, "...user/"+twice+",one, ...")
}

func TestCyrussOwnListOfMailboxesImports(t *testing.T) {
	s := newSite(t, 1)
	c := s.old.Login(t, s.users[0])
	c.Create("Entw&APw-rfe", "Gone")
	c.OK("DELETE Gone")
	s.old.CreateShared(t, "news")
	dump := lab.WriteFile(t, s.Dir, "mailboxes", lab.Run(t, s.old.Tool("ctl_mboxlist", "-d")))
	s.Expect("route import "+dump, 1, "...name that with --backend")
	s.Expect("route import --backend "+s.old.Addr+" "+dump, 0, "Imported 2 routes...")
	s.Expect("route export", 0, "name,backends,mode default,old, shared/news,old, user/"+s.users[0]+",old,")
}

func TestANewUserIsPlacedOnTheEmptiestBackend(t *testing.T) {
	s := newSite(t, 3)
	s.Expect("backend set two --weight 2", 0, "...")
	for _, want := range []string{"two", "one", "two", "two"} {
		user := lab.NewUser(t)
		s.Expect("route place "+user, 0, "user/"+user+" now routes to "+want+".")
		s.Expect("route place user/"+user, 0, "user/"+user+" already lives on "+want+". Nothing was changed.")
	}
	s.Expect("route place "+s.users[0], 0, "...already lives on old. Nothing was changed.")
	s.Expect("backend list", 0, "...USERS WEIGHT BYTES STALE HEALTH old ... 3 1 ... up one ... 1 1 0 B 0 B up two ... 3 2 0 B 0 B up")
	s.Expect("backend drain one", 0, "...")
	s.Expect("route place "+lab.NewUser(t), 0, "...now routes to two.")
	s.Expect("route place "+lab.NewUser(t)+" one", 1, "...no backend can take a user...")
	s.Expect("route place shared/news", 1, "...is not a user")
}
