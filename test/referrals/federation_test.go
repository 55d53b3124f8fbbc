package referrals

import (
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestProxyBehindProxyRelaysAndRefers(t *testing.T) {
	t.Parallel()
	home, side, user := lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.DovecotInbox), lab.NewUser(t)
	inner := lab.StartProxy(t, lab.Cluster{
		Backends: map[string]string{"home": home.Entry("public: home.example.org"), "side": side.Entry("public: side.example.org")},
		Routes:   map[string]string{"default": "home", "user/" + user + "/Auto": "side", "user/" + user + "/Remote": "{backends: [side], mode: refer}"},
	}.YAML())
	direct, message := side.Login(t, user), lab.NewMessage("federated")
	for _, mailbox := range []string{"INBOX.Auto", "INBOX.Remote"} {
		direct.Create(mailbox)
		direct.Append(mailbox, message)
	}
	outer := lab.Cluster{Backends: map[string]string{"inner": lab.Entry(inner.Addr)}, Routes: map[string]string{"default": "inner"}}
	c := lab.StartProxy(t, outer.YAML()).Login(t, user)
	rig.ExpectNames(t, c, `LIST "" %`, "Auto", "INBOX")
	rig.ExpectNames(t, c, `RLIST "" %`, "Auto", "INBOX", "Remote")
	c.ExpectMessages("Auto", message) // The RLIST has not made the inner proxy refer it.
	c.Run(`
		C: a STATUS Remote (MESSAGES)
		S: a NO [REFERRAL imap://${user};AUTH=*@side.example.org/INBOX.Remote] ...`)

	outer.Backends["home"], outer.Backends["side"] = home.Entry("public: home.example.org"), side.Entry("public: side.example.org")
	c = lab.StartProxy(t, outer.YAML()).Login(t, user)
	c.ExpectMessages("Remote", message)
	c.OK("RENAME Remote Remote2")
	home.Login(t, user).Run("C: a STATUS Remote2 (MESSAGES)\nS: * STATUS Remote2 (MESSAGES 1)\nS: a OK ...")
}

// The configuration is that of docs/guides/federation.md.
func TestTwoSitesFederate(t *testing.T) {
	t.Parallel()
	mailA, mailB, user := lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.Dovecot2), lab.NewUser(t)+"@a.example"
	lab.AddUser(t, user, lab.Password)
	siteA := lab.Cluster{Backends: map[string]string{"mail": mailA.Entry()}, Routes: map[string]string{"default": "mail"}}
	proxyA := lab.StartProxy(t, siteA.YAML())
	proxyB := lab.StartProxy(t, lab.Cluster{
		Backends: map[string]string{"mail": mailB.Entry("master: cluster"), "site-a": lab.Entry(proxyA.Addr)},
		Routes:   map[string]string{"default": "mail", "domain/a.example": "site-a", "shared@a.example": "mail"},
	}.YAML())
	siteA.Backends["site-b"], siteA.Routes["shared@a.example/joint"] = lab.Entry(proxyB.Addr), "site-b"
	stored, message := mailB.CreateShared(t, "joint"), lab.NewMessage("at the partner")
	proxyA.Rewrite(t, siteA.YAML())
	proxyA.Signal(t, syscall.SIGHUP)

	c := proxyA.Login(t, user)
	lab.WaitUntil(t, "the partner's mailbox in LIST", func() bool { return slices.Contains(c.Names(`LIST "" *`), "Shared Folders/joint") })
	c.Append("Shared Folders/joint", message)
	mailB.Login(t, user).ExpectMessages(stored, message)
}

func TestACycleOfRoutesEnds(t *testing.T) {
	t.Parallel()
	siteA := lab.Cluster{Backends: map[string]string{"mail": lab.Shared(t, lab.Dovecot1).Entry()}, Routes: map[string]string{"default": "mail"}}
	proxyA := lab.StartProxy(t, siteA.YAML())
	proxyB := lab.StartProxy(t, lab.Cluster{Backends: map[string]string{"site-a": lab.Entry(proxyA.Addr)}, Routes: map[string]string{"default": "site-a"}}.YAML())
	siteA.Backends["site-b"], siteA.Routes["default"] = lab.Entry(proxyB.Addr), "site-b"
	proxyA.Rewrite(t, siteA.YAML())
	proxyA.Signal(t, syscall.SIGHUP)

	user := lab.NewUser(t)
	lab.WaitUntil(t, "the end of the cycle in the log", func() bool {
		c := lab.Dial(t, proxyA.Addr)
		defer c.Close()
		c.Do("LOGIN " + user + " " + lab.Password)
		return strings.Contains(proxyA.Log(), "has come through 6 proxies")
	})
}

func TestMurderFrontEndAsABackend(t *testing.T) {
	t.Parallel()
	lab.Slow(t)
	frontend, store := lab.StartMurder(t)
	admin := lab.Dial(t, store.Addr)
	admin.Login(lab.Admin, lab.MasterPassword)
	admin.Create("user/alice")
	c := lab.StartProxy(t, lab.Cluster{Backends: map[string]string{"murder": frontend.Entry()}, Routes: map[string]string{"default": "murder"}}.YAML()).Login(t, "alice")
	awaitMailbox := func(name string) {
		lab.WaitUntil(t, name+" on the front end", func() bool { return slices.Contains(c.Names(`RLIST "" *`), name) })
	}
	awaitMailbox("INBOX")
	message := lab.NewMessage("in the Murder")
	c.Create("Old")
	awaitMailbox("Old")
	c.Append("Old", message)
	c.OK("RENAME Old New")
	awaitMailbox("New")
	c.ExpectMessages("New", message) // It is relayed, although the client has sent RLIST.
	store.Login(t, "alice").ExpectMessages("New", message)
}
