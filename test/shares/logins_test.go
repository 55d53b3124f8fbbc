package shares

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// longShareWait keeps a busy test machine from being taken for a hung backend.
const longShareWait = "limits: {share_wait: 30s}\n"

// A farm is twenty backends, each behind a relay that counts its logins. The
// user lives on mail01, and the owner on mail02. Those two are servers of their
// own, and the other relays lead to a third.
type farm struct {
	lab.Cluster
	user, owner string
	away        *lab.Server
	relays      []*lab.Relay
}

func newFarm(t *testing.T) *farm {
	f := &farm{Cluster: lab.Cluster{Backends: map[string]string{}, Routes: map[string]string{"default": "mail00"}}, user: lab.NewUser(t), owner: lab.NewUser(t)}
	f.away = lab.Shared(t, lab.Dovecot2)
	for i := range 20 {
		name, server := fmt.Sprintf("mail%02d", i), map[int]*lab.Server{1: lab.Shared(t, lab.Dovecot1), 2: f.away}[i]
		f.relays = append(f.relays, lab.StartRelay(t, cmp.Or(server, lab.Shared(t, lab.Dovecot3)).Addr))
		f.Backends[name] = f.relays[i].Entry("master: cluster")
		f.Routes["user/"+cmp.Or(map[int]string{1: f.user, 2: f.owner}[i], "resident"+name)] = name
	}
	f.away.Login(t, f.owner).Create("Team")
	return f
}

func (f *farm) logins() (count int) {
	for _, r := range f.relays {
		count += rig.CountLogins(r)
	}
	return count
}

// visit logs in, lists and selects. It checks whether the owner's folder is listed, and what that cost.
func (f *farm) visit(t *testing.T, p *lab.Proxy, listed bool, logins int) {
	t.Helper()
	before := f.logins()
	c := p.Login(t, f.user)
	defer c.Close()
	reply := c.OK(`LIST "" *`).String()
	c.OK(`LSUB "" *`)
	c.OK("SELECT INBOX")
	if got := f.logins() - before; got != logins || strings.Contains(reply, f.owner+"/Team") != listed || strings.Contains(reply, "* NO") {
		t.Fatalf("%d logins, want %d; the shared folder should be listed: %v\n%s", got, logins, listed, reply)
	}
}

func TestAUserWhoHasBeenSeenCostsOneLogin(t *testing.T) {
	t.Parallel()
	f := newFarm(t)
	p := lab.StartProxy(t, f.YAML()+longShareWait)
	f.visit(t, p, false, 20)
	f.visit(t, p, false, 1)
	p.Login(t, f.owner).OK("SETACL Team " + f.user + " lr")
	f.visit(t, p, true, 2)
	f.visit(t, p, true, 2)
}

func TestTheDirectorySparesTheFirstSearchAndTellsEveryProxy(t *testing.T) {
	t.Parallel()
	f, consul := newFarm(t), lab.StartConsul(t, lab.ConsulOptions{})
	section := f.Store(t, consul)
	o := rig.NewOperator(t, section)
	audit := "audit --users " + lab.WriteFile(t, o.Dir, "users", f.user+"\n"+f.owner+"\n")
	o.Expect(audit, 0, "...")
	p, other := lab.StartProxy(t, section+longShareWait), lab.StartProxy(t, section)
	f.visit(t, p, false, 1)
	expired := lab.StartProxy(t, section+"limits: {share_wait: 30s, share_recheck: 1ms}\n")
	for range 3 {
		f.visit(t, expired, false, 1)
	}
	other.Login(t, f.owner).OK("SETACL Team " + f.user + " lr")
	f.visit(t, p, true, 2)

	// An audit finds the grant by itself.
	consul.API(t, "DELETE", "/v1/kv/imapproxy/shares/?recurse", "")
	o.Expect(audit, 0, "...")
	f.visit(t, lab.StartProxy(t, section+longShareWait), true, 2)
}

func TestAProxyThatMayNotWriteTheDirectoryStillShares(t *testing.T) {
	t.Parallel()
	f, consul := newFarm(t), lab.StartConsul(t, lab.ConsulOptions{ACL: true})
	f.Store(t, consul)
	p := lab.StartProxyWith(t, lab.ProxyOptions{
		Config: fmt.Sprintf("consul: {address: %q, token_file: token}\n", consul.Addr) + longShareWait,
		Files:  map[string]string{"token": consul.NewToken(t, `key_prefix "imapproxy/" { policy = "read" }`)},
	})
	f.visit(t, p, false, 20)
	p.Login(t, f.owner).OK("SETACL Team " + f.user + " lr")
	p.AwaitLog(t, "cannot add to the directory of shares")
	f.visit(t, p, true, 2)
}

func TestAFolderSharedBehindTheProxysBackIsFound(t *testing.T) {
	t.Parallel()
	f := newFarm(t)
	prompt, slow := lab.StartProxy(t, f.YAML()+"limits: {share_recheck: 300ms}"), lab.StartProxy(t, f.YAML()+longShareWait)
	f.visit(t, slow, false, 20)
	c := prompt.Login(t, f.user)
	c.OK(`LIST "" *`)
	f.away.Login(t, f.owner).OK("SETACL Team " + f.user + " lr")
	team := "Other Users/" + f.owner + "/Team"
	lab.WaitUntil(t, "the folder", func() bool { return slices.Contains(c.Names(`LIST "" *`), team) })

	// To name it is enough.
	c = slow.Login(t, f.user)
	c.OK("EXAMINE " + lab.Quote(team))
	if !slices.Contains(c.Names(`LIST "" *`), team) {
		t.Error("a folder that the user has opened is not listed")
	}
}

func TestABackendThatKnowsOnlyItsOwnUsersIsLeftAlone(t *testing.T) {
	t.Parallel()
	for name, fields := range map[string][]string{"own password": nil, "master": {"master: cluster"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			closed := lab.StartDovecot(t, lab.DovecotOptions{Stock: true, NoPasswords: true, Control: true, OnlyUsers: true, Users: map[string]string{"resident": lab.Password}})
			relay := lab.StartRelay(t, closed.Addr)
			p := lab.StartProxy(t, lab.Cluster{
				Settings: "{other_users_on: [closed]}",
				Backends: map[string]string{"home": lab.Shared(t, lab.Dovecot1).Entry(), "closed": relay.Entry(fields...)},
				Routes:   map[string]string{"default": "home", "user/resident": "closed"},
			}.YAML())
			var all sync.WaitGroup
			for range 16 {
				c := p.Login(t, lab.NewUser(t))
				all.Go(func() {
					for range 3 {
						if reply, err := c.Try(`LIST "" *`); err != nil || reply.Status != "OK" || strings.Contains(reply.String(), "* NO") {
							t.Errorf("got %s, %v", reply, err)
						}
					}
				})
			}
			all.Wait()
			for range 16 {
				p.Login(t, lab.NewUser(t)).OK(`LIST "" *`)
			}
			if failed := rig.CountLogins(relay); failed == 0 || failed > 3 {
				t.Errorf("32 users caused %d failed logins", failed)
			}
		})
	}
}

func TestListDoesNotWaitForAHungBackendThatHasShownNothing(t *testing.T) {
	t.Parallel()
	for _, stage := range []string{"* OK", "p1 ", "* NAMESPACE"} {
		f := newFarm(t)
		// If the LIST waited for any of these, the test would time out.
		p := lab.StartProxy(t, f.YAML()+"limits: {connect_timeout: 1h, backend_timeout: 1h, login_timeout: 1h, health_interval: 1h}")
		f.away.Login(t, f.owner).OK("SETACL Team " + f.user + " lr")
		trap := f.relays[2].Inject(lab.Fault{Direction: lab.ToClient, After: stage, Action: lab.Stall})
		c := p.Login(t, f.user)
		for range 3 {
			c.OK(`LIST "" *`)
		}
		lab.WaitUntil(t, "the stall", trap.Triggered)
		if connections := f.relays[2].Accepted(); connections != 1 {
			t.Errorf("%d connections wait for the hung backend", connections)
		}
		trap.Resume()
		lab.WaitUntil(t, "the folder", func() bool { return strings.Contains(c.OK(`LIST "" *`).String(), "/Team") })
	}
}

func TestListingTheTopLevelAsksForNoMore(t *testing.T) {
	t.Parallel()
	for _, kind := range lab.Flavors() {
		server, user := lab.Shared(t, kind), lab.NewUser(t)
		home, away := lab.StartRelay(t, server.Addr), lab.Shared(t, lab.Dovecot2)
		c := lab.StartProxy(t, lab.Cluster{
			Settings: "{namespaces: {disable: [shared, other_users]}}",
			Backends: map[string]string{"home": home.Entry(), "away": away.Entry()},
			Routes:   map[string]string{"default": "home", "user/" + user + "/Archive": "away", "user/" + user + "/Work/Old": "away", "user/" + user + "/Play/Old": "away"},
		}.YAML()).Login(t, user)
		c.Create("Leaf", "Lists/Deep/Deeper", "Archive/2019", "Work", "Work/Old", "Play", "INBOX/Sub")
		server.Login(t, user).Create(server.Personal + "Play" + server.Delimiter + "Old")
		before := len(home.Traffic(lab.ToClient))
		top := c.List(`LIST "" %`)
		if said := home.Traffic(lab.ToClient)[before:]; strings.Contains(said, "Deep") && !server.IsDovecot24() { // Its answer to % lacks mere parents.
			t.Errorf("%s was asked for more than the top level:\n%s", kind, said)
		}
		want := slices.DeleteFunc(c.List(`LIST "" *`), func(m lab.Mailbox) bool { return strings.Contains(m.Name, "/") })
		if fmt.Sprint(top) != fmt.Sprint(want) {
			t.Errorf("on %s:\n got %v\nwant %v", kind, top, want)
		}
	}
}
