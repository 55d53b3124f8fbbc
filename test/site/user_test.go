package site

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestUserDeleteErasesEveryCopy(t *testing.T) {
	runOnBothProducts(t, func(t *testing.T, f *fixture) {
		message := lab.NewMessage("private")
		alice, bob := f.old.Login(t, "alice"), f.old.Login(t, "bob")
		alice.Create("Work", "Work/2020")
		alice.Append("INBOX", message)
		alice.Append("Work/2020", message)
		rig.ActivateScript(t, f.old.Sieve, "alice", "keep;")
		bob.Create("Team")
		bob.Append("Team", message)
		bob.OK("SETACL Team alice lr")
		bob.OK("SETACL Team carol lr")
		f.Expect("move user/alice new", 0, "...")
		live := f.new.Login(t, "alice")
		live.Create("imapproxy-retained-20200203")
		live.Append("imapproxy-retained-20200203", message)

		f.Expect("user show alice", 0, "ROUTE BACKENDS user/alice new BACKEND ROLE MAILBOXES MESSAGES SIZE new active ... 2 ... new hidden 1 1 ... old stale ... 2 ...")
		f.Expect("user show alice --json", 0, `{"user":"alice","routes":[{"name":"user/alice","backends":["new"]}],"copies":[{"backend":"new","role":"active",...`)
		f.Expect("user delete alice --dry-run", 0, "...1 Sieve script on new 1 Sieve script on old the grant on user/bob/Team, on old the route user/alice ...Nothing was changed...")
		f.Expect("user delete alice", 1, "...--yes...")
		f.Put("backends/down", lab.Entry(lab.FreeAddr(t), "master: cluster"))
		f.Expect("user delete alice --yes", 1, "...nothing was deleted: backend down: ...")
		f.Remove("backends/down")
		live.ExpectMessages("INBOX", message)

		f.Expect("user delete alice --yes", 0, "...Deleted user/alice...")
		f.Expect("user delete alice --yes", 0, "user/alice has no mail, scripts, routes or grants...")
		for _, server := range []*lab.Server{f.old, f.new} {
			c := server.Login(t, "alice")
			c.ExpectMessages("INBOX")
			rig.ExpectMailboxes(t, c, "LIST", "INBOX")
		}
		bob = f.old.Login(t, "bob")
		bob.ExpectMessages("Team", message)
		if acl := strings.Join(bob.OK("GETACL Team").Untagged, ""); strings.Contains(acl, "alice") || !strings.Contains(acl, "carol") {
			t.Errorf("the ACL is %s, expected carol and not alice", acl)
		}
		f.Expect("route export", 0, "name,backends,mode default,old,")
	})
}

func TestUserDeleteLeavesNoHeaderInDovecotsCache(t *testing.T) {
	const subject = "a confidential subject"
	f := newDovecotFixture(t, "alice")
	alice := f.old.Login(t, "alice")
	alice.Append("INBOX", lab.NewMessage(subject))
	alice.OK("SELECT INBOX")
	alice.OK("FETCH 1 ENVELOPE")
	alice.OK("LOGOUT")
	isCached := func() bool {
		cache, _ := os.ReadFile(filepath.Join(f.old.Maildir("alice"), "dovecot.index.cache"))
		return strings.Contains(string(cache), subject)
	}
	if !isCached() {
		t.Fatal("Dovecot has not cached the subject")
	}
	if f.Expect("user delete alice --yes", 0, "...Deleted user/alice..."); isCached() {
		t.Error("the cache still has the subject")
	}
}

func TestUserDeleteErasesStandbyCopy(t *testing.T) {
	lab.Slow(t)
	f := newDovecotFixture(t, "alice")
	f.old.Login(t, "alice").Append("INBOX", lab.NewMessage("replicated"))
	f.Expect("backend set old --standby new", 0, "...")
	f.Expect("replicate --once", 0, "...")
	f.Expect("user show alice", 0, "...new standby 1 1 ...old active 1 1 ...")
	f.Expect("user delete alice --yes", 0, "...Deleted user/alice...")
	rig.ExpectMailboxes(t, f.new.Login(t, "alice"), "LIST", "INBOX")
	f.Expect("replicate --once", 0, "...")
	f.old.Login(t, "alice").ExpectMessages("INBOX")
	f.new.Login(t, "alice").ExpectMessages("INBOX")
}

func TestUserDeleteKeepsNamesakeOnBackendThatIgnoresDomains(t *testing.T) {
	t.Parallel()
	ignoring := lab.StartDovecot(t, lab.DovecotOptions{Endpoints: true, Control: true, Users: map[string]string{"alice": lab.Password}, Extra: "auth_username_format = %Ln", Extra24: "auth_username_format = %{user | username | lower}"})
	f, message := newFixture(t, ignoring, startDovecot(t, "alice@example.net")), lab.NewMessage("hello")
	f.Put("routes/domain/example.net", "new")
	f.old.Login(t, "alice").Append("INBOX", message)
	f.new.Login(t, "alice@example.net").Append("INBOX", message)
	f.Expect("user delete alice@example.net --yes", 0, "...Deleted user/alice@example.net...")
	f.new.Login(t, "alice@example.net").ExpectMessages("INBOX")
	f.old.Login(t, "alice").ExpectMessages("INBOX", message)
}
