package names

import (
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestListingWithASideBackendDown(t *testing.T) {
	t.Parallel()
	home, side := lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.CyrusClassic)
	known, stranger, maker, homebody, relay := lab.NewUser(t), lab.NewUser(t), lab.NewUser(t), lab.NewUser(t), lab.StartRelay(t, side.Addr)
	side.CreateShared(t, known)
	proxy := lab.StartProxy(t, lab.Cluster{
		Backends: map[string]string{"home": home.Entry(), "side": relay.Entry()},
		Routes: map[string]string{
			"default": "home", "shared/" + known: "side",
			"user/" + known + "/Archive": "side", "user/" + stranger + "/Archive": "side", "user/" + maker + "/Archive": "side",
		},
	}.YAML())
	c := proxy.Login(t, known)
	c.Create("Archive", "Archive/2019", "Archive/gone")
	c.OK("SUBSCRIBE Archive/2019")
	c.OK(`LSUB "" *`)
	c.OK(`LIST "" *`)
	c.OK("DELETE Archive/gone")
	c.OK(`LIST "" Archive/*`)
	outdated := proxy.Login(t, maker)
	outdated.OK(`LIST "" *`)
	outdated.Create("Archive")
	relay.Refuse(true)
	relay.CutAll()

	// The memory is the proxy's, so it serves a new session too. It is never taken for complete.
	for _, c := range []*lab.Client{c, proxy.Login(t, known)} {
		c.Run(`
			C: a LIST "" (Archive* "Shared Folders/${user}")
			S: * LIST (\HasChildren) "/" Archive
			S: * LIST (\HasNoChildren) "/" Archive/2019
			S: * LIST (\HasNoChildren) "/" "Shared Folders/${user}"
			S: a NO [UNAVAILABLE] ...
			C: b LSUB "" *
			S: * LSUB () "/" Archive/2019
			S: b NO [UNAVAILABLE] ...
			C: c STATUS Archive (MESSAGES)
			S: c NO [UNAVAILABLE] ...`)
	}
	for _, user := range []string{stranger, maker} {
		proxy.Login(t, user).Run(`
			C: a LIST "" *
			S: * LIST (\HasNoChildren) "/" INBOX
			S: ...
			S: a NO [UNAVAILABLE] ...
			C: b LIST "" INBOX
			S: * LIST (\HasNoChildren) "/" INBOX
			S: b OK ...`)
	}
	proxy.Login(t, homebody).Run(`
		C: a LIST "" *
		S: * LIST (\HasNoChildren) "/" INBOX
		S: ...
		S: a NO [UNAVAILABLE] ...`)
}

func TestOtherUsersOnBoundsWhereListLooks(t *testing.T) {
	t.Parallel()
	m := newMixedCluster(t, "{other_users_on: [cyrus-alt]}")
	user, relay := m.userOn(t, lab.Dovecot1), lab.StartRelay(t, m.servers[lab.DovecotInbox].Addr)
	m.Backends[string(lab.DovecotInbox)] = relay.Entry()
	var others []string
	for _, kind := range []lab.Kind{lab.Dovecot1, lab.CyrusAlt, lab.DovecotInbox} {
		other := m.userOn(t, kind)
		m.servers[kind].Login(t, other).OK("SETACL INBOX " + user + " lr")
		others = append(others, "Other Users/"+other)
	}
	c := lab.StartProxy(t, m.YAML()).Login(t, user)
	rig.ExpectNames(t, c, `LIST "" "Other Users/%"`, others[:2]...)
	if n := rig.CountLogins(relay); n != 0 {
		t.Errorf("%d logins to a backend that is not listed", n)
	}
	rig.ExpectNames(t, c, `LIST "" `+lab.Quote(others[2]), others[2])
	c.OK("EXAMINE " + lab.Quote(others[2]))
}

func TestListingShowsEachMailboxOnceFromWhereItIsRouted(t *testing.T) {
	t.Parallel()
	m := newMixedCluster(t, "{namespaces: {disable: [shared]}}")
	user := m.userOn(t, lab.Dovecot1)
	m.Routes["user/"+user+"/Work/Archive"] = string(lab.CyrusAlt)
	m.servers[lab.Dovecot1].Login(t, user).Create("Work", "Work/Archive/stale", "Leaf")
	side := m.servers[lab.CyrusAlt].Login(t, user)
	side.Create("Work/Archive", "Leaf/stale")
	side.Append("Work/Archive", lab.NewMessage("archived"))
	lab.StartProxy(t, m.YAML()).Login(t, user).Run(`
		C: a LIST "" * RETURN (STATUS (MESSAGES))
		S: * LIST (\HasNoChildren) "/" INBOX
		S: * STATUS INBOX (MESSAGES 0)
		S: * LIST (\HasNoChildren) "/" Leaf
		S: * STATUS Leaf (MESSAGES 0)
		S: * LIST (\HasChildren) "/" Work
		S: * STATUS Work (MESSAGES 0)
		S: * LIST (\HasNoChildren) "/" Work/Archive
		S: * STATUS Work/Archive (MESSAGES 1)
		S: a OK ...`)
}
