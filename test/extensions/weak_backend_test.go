package extensions

import (
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// weakDovecot advertises little. It understands everything all the same, so a
// test must look at what the proxy sends it.
func weakDovecot(t *testing.T, capabilities string) *lab.Server {
	t.Helper()
	return lab.StartDovecot(t, lab.DovecotOptions{Delimiter: ".", Prefix: "INBOX.", Extra: "imap_capability = IMAP4rev1 " + capabilities})
}

func TestProxySuppliesWhatAWeakBackendLacks(t *testing.T) {
	t.Parallel()
	weak := weakDovecot(t, "NAMESPACE UIDPLUS")
	relay, user := lab.StartRelay(t, weak.Addr), lab.NewUser(t)
	proxy := lab.StartProxy(t, onlyBackend(relay.Entry()).YAML())
	for _, name := range []string{"LITERAL+", "UNSELECT", "CHILDREN", "LIST-EXTENDED", "LIST-STATUS", "MOVE", "ID"} {
		t.Run(name, func(t *testing.T) {
			c := rig.LoginWithRemoteMailbox(t, proxy, lab.NewUser(t))
			expectOffered(t, c, name)
			playOnThreeMessages(c, extensionTranscripts[name])
		})
	}
	c := rig.LoginWithRemoteMailbox(t, proxy, user)
	c.Run(`
		C: a ENABLE UTF8=ACCEPT QRESYNC IMAP4rev2
		S: * ENABLED UTF8=ACCEPT
		S: a OK ...
		C: b APPEND "Archive/Entwürfe" UTF8 (~{13+}
		| Subject: é
		| )
		S: b OK ...
		C: c STATUS "Archive/Entwürfe" (MESSAGES)
		S: * STATUS "Archive/Entwürfe" (MESSAGES 1)
		S: c OK ...`)
	for _, unknown := range []string{"+}", "~{", " UNSELECT", " RETURN ", "(SUBSCRIBED", " MOVE ", " ENABLE ", "UTF8", "ü"} {
		if strings.Contains(relay.Traffic(lab.ToServer), unknown) {
			t.Errorf("the backend was sent %q", unknown)
		}
	}
}

func TestWeakBackendCostsOnlyThoseWhoReachIt(t *testing.T) {
	t.Parallel()
	pair := rig.BackendPair{Home: lab.Shared(t, lab.Dovecot1), Remote: weakDovecot(t, "NAMESPACE IDLE ACL")}
	relay := lab.StartRelay(t, pair.Remote.Addr)
	owner, guest, stranger := lab.NewUser(t), lab.NewUser(t), lab.NewUser(t)
	cluster := pair.Cluster(owner)
	cluster.Backends["away"] = relay.Entry()
	proxy := rig.StartProxyWithAPI(t, cluster.YAML())
	const all, few = "QRESYNC SORT MOVE IMAP4rev2 IDLE", "-QRESYNC -SORT -MOVE -IMAP4rev2 IDLE ACL LIST-STATUS"

	// Never having been seen, it is taken to have everything, until it is entered.
	c := rig.LoginWithRemoteMailbox(t, proxy, owner)
	expectOffered(t, c, all)
	c.Run(`
		C: a ENABLE QRESYNC
		S: * ENABLED QRESYNC
		S: a OK ...
		C: b STATUS ${box} (HIGHESTMODSEQ MESSAGES SIZE)
		S: * STATUS ${box} (MESSAGES 0 HIGHESTMODSEQ 0)
		S: b OK ...
		C: c SELECT ${box} (QRESYNC (1 1))
		S: ...
		U: * OK [NOMODSEQ] ...
		U: * CAPABILITY IMAP4rev1 ...
		S: c OK ...`)
	expectOffered(t, c, few)
	if sent := relay.Traffic(lab.ToServer); strings.Contains(sent, "QRESYNC") || strings.Contains(sent, "MODSEQ") {
		t.Errorf("the backend was sent what it lacks:\n%s", sent)
	}
	expectOffered(t, proxy.Login(t, owner), few)

	// Another user pays only after opening a folder that is shared there.
	c.OK("SETACL " + rig.RemoteMailbox + " " + guest + " lr")
	c = proxy.Login(t, guest)
	expectOffered(t, c, all)
	c.OK(`EXAMINE "Other Users/` + owner + "/" + rig.RemoteMailbox + `"`)
	expectOffered(t, c, few)
	expectOffered(t, proxy.Login(t, guest), few)
	expectOffered(t, proxy.Login(t, stranger), all)

	if lacks := lackedBy(t, proxy, "away"); !slices.Contains(lacks, "QRESYNC") || slices.Contains(lacks, "IDLE") {
		t.Errorf("the operator is told that it lacks %v", lacks)
	}
	proxy.AwaitLog(t, "a backend lacks extensions that were offered")
}

func TestStatedCapabilitiesCountFromTheFirstLogin(t *testing.T) {
	t.Parallel()
	home, owner, stranger := lab.Shared(t, lab.CyrusAlt), lab.NewUser(t), lab.NewUser(t)
	cluster := cyrusPair(t).Cluster(owner)
	cluster.Backends["away"] = home.Entry(`capabilities: [IMAP4rev1, SORT, "APPENDLIMIT=1000"]`)
	const few = "SORT APPENDLIMIT=1000 -QRESYNC"
	for _, c := range []struct{ settings, sharedRoute, stranger string }{
		{"", "home", "QRESYNC APPENDLIMIT=" + cyrusAppendLimit()},
		{"", "away", few},
		{"{other_users_on: [away]}", "home", few},
	} {
		cluster.Settings, cluster.Routes["shared/news"] = c.settings, c.sharedRoute
		proxy := lab.StartProxy(t, cluster.YAML())
		expectOffered(t, proxy.Login(t, owner), few)
		expectOffered(t, proxy.Login(t, stranger), c.stranger)
	}
}

func TestOperatorOverridesCapabilities(t *testing.T) {
	t.Parallel()
	cluster := onlyBackend(weakDovecot(t, "NAMESPACE QRESYNC").Entry())
	cluster.Settings = `{capabilities: {enable: [sort], disable: [condstore, "LITERAL+", "COMPRESS=DEFLATE", "AUTH=LOGIN", IMAP4rev1]}}`
	proxy := lab.StartProxy(t, cluster.YAML())
	c := lab.Dial(t, proxy.Addr)
	expectOffered(t, c, "AUTH=PLAIN -AUTH=LOGIN LITERAL- -LITERAL+")
	expectAnswer(t, c, "AUTHENTICATE LOGIN", "NO [CANNOT] ...")

	c = rig.LoginWithRemoteMailbox(t, proxy, lab.NewUser(t))
	expectOffered(t, c, "IMAP4rev1 SORT LITERAL- -LITERAL+ -CONDSTORE -QRESYNC -COMPRESS=DEFLATE")
	expectAnswer(t, c, "ENABLE QRESYNC", "* ENABLED\nOK ...")
	expectAnswer(t, c, "COMPRESS DEFLATE", "BAD ...")
	playOnThreeMessages(c, extensionTranscripts["SORT"]+extensionTranscripts["LITERAL+"])
}

func TestPassthroughRelaysOnlyListedCommands(t *testing.T) {
	t.Parallel()
	user := lab.NewUser(t)
	cluster := cyrusPair(t).Cluster(user)
	cluster.Settings = `{passthrough: [xmove, XLIST], capabilities: {enable: [XMOVE, ANNOTATE-EXPERIMENT-1]}}`
	proxy := lab.StartProxy(t, cluster.YAML())
	expectAnswer(t, lab.Dial(t, proxy.Addr), `XMOVE 1 x`, "BAD Unknown command")

	c := rig.LoginWithRemoteMailbox(t, proxy, user)
	expectOffered(t, c, "XMOVE")
	expectAnswer(t, c, `XLIST "" INBOX`, "* XLIST (...) \"/\" INBOX\nOK ...")
	expectAnswer(t, c, `SCAN "" * x`, "BAD Unknown command")
	playOnThreeMessages(c, `
		# Names are not translated.
		C: a UID XMOVE 2 INBOX.Archive
		S: ...
		U: * 2 EXPUNGE
		S: a OK ...
		C: b STATUS Archive (MESSAGES)
		S: * STATUS Archive (MESSAGES 1)
		S: b OK ...
		C: c STORE 1 ANNOTATION (/comment (value.shared "noted"))
		S: ...
		S: c OK ...
		C: d FETCH 1 (ANNOTATION (/comment value.shared))
		S: * 1 FETCH (ANNOTATION (/comment (value.shared "noted")))
		S: d OK ...`)
}
