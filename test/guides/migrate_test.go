package guides

import (
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// A Cyrus with its classic names is emptied onto two Dovecots, of which make test-all makes one a 2.4.
func TestMigratingAServer(t *testing.T) {
	lab.Slow(t)
	s, users := newSite(t), []string{"alice", "bob"}
	servers := map[string]*lab.Server{"old": lab.StartCyrus(t, lab.CyrusOptions{Classic: true, Endpoints: true, Certificate: s.ca.Issue(t)})}
	for name, debian := range map[string]lab.Debian{"mail1": lab.Debian12, "mail2": lab.DefaultDebian()} {
		servers[name] = lab.StartDovecot(t, lab.DovecotOptions{
			Debian: debian, Endpoints: true, Control: true, OnlyUsers: true, Users: only(users...), Certificate: s.ca.Issue(t),
		})
	}
	page := guide(t, "migrate-a-server")
	for name, server := range servers {
		host := name + ".example.org"
		lmtp := server.LMTP
		if name == "old" {
			lmtp = s.terminateTLS(t, lmtp)
		}
		page = page.With(host+":143", server.Addr, host+":24", lmtp, host+":4190", server.Sieve, "https://"+host+":8080", "http://"+server.ControlAddr)
	}
	view := func(c *lab.Client) []string {
		return slices.Concat(c.OK("NAMESPACE").Untagged, c.Names(`LIST "" *`), c.OK("STATUS INBOX.Sent (UIDVALIDITY UIDNEXT MESSAGES)").Untagged)
	}
	before := map[string][]string{}
	for _, user := range users {
		c := servers["old"].Login(t, user)
		c.Create("INBOX.Sent")
		c.Append("INBOX", lab.NewMessage("received"))
		c.Append("INBOX.Sent", lab.NewMessage("sent"))
		before[user] = view(c)
	}

	s.RunPage(page.Under("1. Prepare the servers"))
	comparing, storing := page.Under("2. Make the proxy look like the old server"), page.Under("Store the setting")
	advice := s.Run(comparing.Script(), 1) // It ends at the first command.
	_, setting, _ := strings.Cut(advice, "settings:\n")
	s.write("appear_as.yaml", strings.Join(strings.SplitAfter(setting, "\n")[1:3], ""))
	comparing.ExpectOutput(advice + s.RunPage(storing))

	p := s.serve("")
	connected := rig.NewMirror(t, p.Login(t, "alice"), "INBOX")
	for _, step := range []string{"4. Try it", "5. Migrate", "6. Switch the source off"} {
		s.RunPage(page.Under(step))
	}
	servers["old"].Kill()
	connected.OK(`STORE 1 +FLAGS (\Seen)`)
	connected.ExpectAs(p.Login(t, "alice"), "INBOX")
	for _, user := range users {
		if after := view(p.Login(t, user)); !slices.Equal(words(after), words(before[user])) {
			t.Errorf("%s sees %q, and saw %q", user, after, before[user])
		}
	}

	expectHolds(t, s.Run("imapproxy route discover", 0), "user/bob,mail")
	s.RunPage(page.Under("Placing new users"))
	expectHolds(t, s.Run("imapproxy route list", 0), "user/erin")
}

// words lets two servers give the same items in any order.
func words(lines []string) []string {
	return slices.Sorted(slices.Values(strings.Fields(strings.NewReplacer("(", " ", ")", " ", `"`, "").Replace(strings.Join(lines, " ")))))
}

func TestMigratingWithTheUsersOwnPasswords(t *testing.T) {
	lab.Slow(t)
	s := newSite(t)
	passwords, message := map[string]string{"alice": "her password", "bob": "his password"}, lab.NewMessage("hello")
	old, mail1 := lab.StartCourier(t, lab.CourierOptions{Users: passwords}), lab.StartDovecot(t, lab.DovecotOptions{Control: true})
	for user := range passwords {
		old.Login(t, user).Append("INBOX", message)
	}
	s.put("backends/mail1", mail1.Entry("master: cluster", mail1.Control()))
	page := guide(t, "migrate-a-server").Under("A source without a master login").With("old.example.org:143", old.Addr+" --tls none")
	s.write("passwords.txt", page.File("passwords.txt"))
	s.RunPage(page)
	for user := range passwords {
		mail1.Login(t, user).ExpectMessages("INBOX", message)
	}
}
