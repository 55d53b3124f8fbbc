package audit

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/internal/ops/audit"
	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func dovecotWith(t testing.TB, users ...string) *lab.Server {
	passwords := map[string]string{}
	for _, user := range users {
		passwords[user] = lab.Password
	}
	return lab.StartDovecot(t, lab.DovecotOptions{Control: true, OnlyUsers: true, Users: passwords})
}

func TestAuditNamesWhatNoClientCanReachAndCreatesNothing(t *testing.T) {
	t.Parallel()
	dovecot, cyrus := dovecotWith(t, "alice", "bob", "carol"), lab.StartCyrus(t, lab.CyrusOptions{})
	alice, bob := dovecot.Login(t, "alice"), cyrus.Login(t, "bob")
	alice.Create("Archive", "Archive/Empty", "Attic")
	for _, mailbox := range []string{"INBOX", "Archive", "Archive", "Attic", dovecot.CreateShared(t, "news")} {
		alice.Append(mailbox, lab.NewMessage("hidden"))
	}
	bob.Append("INBOX", lab.NewMessage("hidden"))
	cluster := lab.Cluster{
		Backends: map[string]string{"dovecot": dovecot.Entry("master: cluster", dovecot.Control()), "cyrus": cyrus.Entry(cyrus.Control())},
		Routes:   map[string]string{"default": "dovecot", "user/alice/Archive": "cyrus", "user/alice/Past": "{backends: [dovecot], mount: Attic}", "shared/news": "cyrus"},
	}
	o := rig.NewOperator(t, cluster.YAML())
	o.Expect("audit", 1, "...shared/news dovecot 1 the route shared/news leads to cyrus user/alice/Archive dovecot 2 the route user/alice/Archive leads to cyrus "+
		"user/bob cyrus 1 the route default leads to dovecot imapproxy: no client can reach the mail in 3 mailboxes")
	o.Expect("audit user/alice/Attic", 0, "...Clients can reach all...")
	o.Expect("audit user/alcie", 0, "...check its spelling")
	report := rig.FromJSON[audit.Report](t, o.Expect("audit user/bob --json", 1, "..."))
	if u := report.Unreachable; len(u) != 1 || u[0].Name != "user/bob" || u[0].Backend != "cyrus" || u[0].Messages != 1 {
		t.Errorf("got %+v", u)
	}
	for _, text := range []string{"user\nCarol\n\nbob\n", "name,backends\nuser/bob,dovecot\nuser/carol/x,cyrus\n"} {
		o.Expect("audit --users "+lab.WriteFile(t, o.Dir, "users", text), 1, "...user/bob cyrus 1...")
	}

	// Without control, Cyrus still tells the master who has an INBOX.
	cluster.Backends["cyrus"] = cyrus.Entry("master: cluster")
	rig.NewOperator(t, cluster.YAML()).Expect("audit", 1, "...user/bob cyrus 1...only the users that routes and other backends name...")
	for _, user := range []string{"bob", "carol", "alcie"} {
		if _, err := os.Stat(filepath.Dir(dovecot.Maildir(user))); err == nil {
			t.Errorf("Dovecot now has a directory for %s", user)
		}
	}
	rig.ExpectNames(t, cyrus.Login(t, lab.Admin), `LIST "" user/%`, "user/bob")
}

func TestAnAuditThatCannotSeeEverythingFails(t *testing.T) {
	t.Parallel()
	s, strict := lab.Shared(t, lab.Dovecot1), dovecotWith(t, "bob")
	for entry, want := range map[string]string{
		s.Entry(): "no master login",
		lab.Entry(lab.FreeAddr(t), "master: cluster"): "connection refused",
		strict.Entry("master: cluster"):               "refused the master login for alice",
	} {
		cluster := lab.Cluster{Backends: map[string]string{"mail1": entry}, Routes: map[string]string{"user/alice": "mail1"}}
		rig.NewOperator(t, cluster.YAML()).Expect("audit", 1, "...FAIL backend mail1: ..."+want+"...not everything could be looked at on mail1")
	}
}

func TestAnAccountThatTheProxyEncodesOtherwiseIsOutOfReach(t *testing.T) {
	t.Parallel()
	s := dovecotWith(t, "ann@example.org")
	s.Login(t, "ann@example.org").Append("INBOX", lab.NewMessage("hidden"))
	cluster := lab.Cluster{Backends: map[string]string{"mail1": s.Entry("master: cluster", s.Control())}, Routes: map[string]string{"default": "mail1"}}
	cluster.Settings = "{login: {default_domain: example.org}}"
	rig.NewOperator(t, cluster.YAML()).Expect("audit", 1, "...user/ann mail1 1 ...spells its owner's login otherwise...")
	cluster.Settings = "{login: {default_domain: example.org, qualify: true}}"
	rig.NewOperator(t, cluster.YAML()).Expect("audit", 0, "...")
}

// BenchmarkAudit audits 1,000 users with three mailboxes each on one Dovecot, and rebuilds the directory of shares.
func BenchmarkAudit(b *testing.B) {
	users := make([]string, 1000)
	for i := range users {
		users[i] = fmt.Sprint("user", i)
	}
	s := dovecotWith(b, users...)
	for _, user := range users {
		c := s.Login(b, user)
		c.Create("Sent", "Trash")
		c.Append("INBOX", lab.NewMessage("small"))
		c.Close()
	}
	dir := lab.Dir(b)
	lab.WriteFile(b, dir, "master.secret", lab.MasterPassword)
	cluster := lab.Cluster{Backends: map[string]string{"mail1": s.Entry("master: cluster", s.Control())}, Routes: map[string]string{"default": "mail1"}}
	config := lab.WriteFile(b, dir, "imapproxy.yaml", lab.Credentials+cluster.Store(b, lab.StartConsul(b, lab.ConsulOptions{})))
	for b.Loop() {
		if got := lab.Run(b, lab.Imapproxy(b, "audit", "--config", config)); !strings.Contains(got, "3000 mailboxes of 1000 users") {
			b.Fatal(got)
		}
	}
}

func TestReplicasAreTakenAtTheirWordOnlyIfTheyHaveTheMail(t *testing.T) {
	lab.RequireMaildir(t)
	t.Parallel()
	from := lab.Shared(t, lab.Dovecot1)
	twin := lab.StartDovecot(t, lab.DovecotOptions{StorageOf: from})
	c := rig.NewLiveCluster(t, lab.SharedConsul(t), map[string]string{"old": from.Addr, "twin": twin.Addr, "new": lab.Shared(t, lab.Dovecot2).Addr})
	from.Login(t, c.User).Append("INBOX", lab.NewMessage("only on old"))
	user := "user/" + c.User
	c.Put("routes/shared/announce", "{pool: [old, new]}")
	for _, route := range []string{"new", "new old", "new old --replicated"} {
		c.Expect("route set --yes "+user+" "+route, 0, "...To undo: ...now out of reach on old: 1 message of 1 user...")
		c.Expect("audit "+user, 1, "..."+user+" old 1 ...")
		c.Remove("routes/" + user)
	}
	c.Remove("routes/shared/announce")
	c.Expect("route set "+user+" twin old --replicated", 0, "...This moves no mail; imapproxy move does.")
	c.Expect("audit "+user, 0, "...Clients can reach all the mail that was found.")
}

func TestAnAddressThatTwoBackendsShareIsAnError(t *testing.T) {
	t.Parallel()
	one, two := lab.Shared(t, lab.DovecotEndpoints1), lab.Shared(t, lab.DovecotEndpoints2)
	c := rig.NewLiveClusterWithEndpoints(t, one, two)
	c.Expect("backend set new --lmtp "+one.LMTP, 0, "...warning: backend old: "+one.LMTP+" is an address of new too...")
	c.Expect("check", 1, "...FAIL backend old: "+one.LMTP+" is an address of new too...")
}

func TestAMoveBackKeepsTheOldCopyIfTheNewHomeHasLostItsMail(t *testing.T) {
	t.Parallel()
	from, to, message := lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.Dovecot2), lab.NewMessage("the last copy")
	c := rig.NewLiveCluster(t, lab.SharedConsul(t), map[string]string{"old": from.Addr, "new": to.Addr})
	owner := from.Login(t, c.User)
	owner.Create("Archive")
	owner.Append("INBOX", message, lab.NewMessage("second"))
	owner.Append("Archive", message)
	c.Move("", 0, "Moved...")
	c.Expect("move user/"+c.User+" old --dry-run", 0, "...whatever of that has since been deleted on new is removed...")
	rig.NoError(t, os.RemoveAll(to.Maildir(c.User)))
	to.Login(t, c.User).Append("INBOX", lab.NewMessage("after the loss"))
	c.Expect("move user/"+c.User+" old", 0, "...new has been rolled back...is not the mailbox that it was; all that old has is kept...")
	owner.ExpectMessages("Archive", message)
	if got := owner.Messages("INBOX"); len(got) != 3 {
		t.Errorf("INBOX holds %d messages", len(got))
	}
}

func TestASubtreeThatHasMovedOnIsStillAccountedForAfterItsOwnerMovesBack(t *testing.T) {
	t.Parallel()
	from := lab.Shared(t, lab.Dovecot1)
	c := rig.NewLiveCluster(t, lab.SharedConsul(t),
		map[string]string{"old": from.Addr, "new": lab.Shared(t, lab.Dovecot2).Addr, "third": lab.Shared(t, lab.Dovecot3).Addr})
	owner, user := from.Login(t, c.User), "user/"+c.User
	owner.Create("Archive")
	owner.Append("Archive", lab.NewMessage("filed"))
	for _, move := range []string{user + " new", user + "/Archive third", user + " old"} {
		c.Expect("move "+move, 0, "Moved...")
	}
	c.Expect("audit "+user, 0, "...")
}
