package referrals

import (
	"maps"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// A referralFixture is a proxy whose default backend is a fake that refers to two real servers.
type referralFixture struct {
	proxy    *lab.Proxy
	front    *lab.Fake
	user     string
	one, two *lab.Client // direct sessions of user
}

// startReferralFixture answers each command in referrals with its URLs. In them, $one, $two and
// $down stand for the start of a URL on a configured backend, and $external on any other host.
func startReferralFixture(t *testing.T, referrals map[string]string, handlers map[string]lab.Handler) referralFixture {
	t.Helper()
	one, two, user := lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.DovecotInbox), lab.NewUser(t)
	down := lab.StartRelay(t, one.Addr)
	down.Refuse(true)
	start := "imap://" + user + ";AUTH=*@"
	urls := strings.NewReplacer("$one", start+one.Addr, "$two", start+two.Addr, "$down", start+down.Addr, "$external", start+"elsewhere.example.com")
	script := lab.Script{On: map[string]lab.Handler{}}
	for command, text := range referrals {
		script.On[command] = lab.Respond("$tag NO [REFERRAL " + urls.Replace(text) + "] Remote mailbox")
	}
	maps.Copy(script.On, handlers)
	front := lab.StartFake(t, script)
	proxy := lab.StartProxy(t, lab.Cluster{
		Backends: map[string]string{"front": front.Entry(), "one": one.Entry(), "two": two.Entry(), "down": down.Entry()},
		Routes:   map[string]string{"default": "front"},
	}.YAML())
	return referralFixture{proxy, front, user, one.Login(t, user), two.Login(t, user)}
}

func TestRenameReferralPairIsNeverReadAsReplicas(t *testing.T) {
	t.Parallel()
	for name, urls := range map[string]string{
		"old name external":    "$external/FOO $one/BAR",
		"new name external":    "$one/BAR $external/BAR",
		"each pair split":      "$external/FOO $one/BAR $one/BAR $external/BAR",
		"old name unreachable": "$down/FOO $one/BAR",
		"single URL":           "$one/BAR",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f, message := startReferralFixture(t, map[string]string{"RENAME": urls}, nil), lab.NewMessage("kept")
			f.one.Create("BAR")
			f.one.Append("BAR", message)
			f.proxy.Login(t, f.user).Run(`
				C: a RENAME FOO BAR
				S: a NO [UNAVAILABLE] ...
				C: b DELETE FOO
				S: b OK ...
				C: c DELETE BAR
				S: c OK ...`)
			f.one.ExpectMessages("BAR", message)
			if received := f.front.Received(); strings.Count(received, " DELETE ") != 2 {
				t.Errorf("expected both DELETE commands on the route's backend, received %q", received)
			}
		})
	}
}

func TestRenameReferralIsRelayedInWholePairs(t *testing.T) {
	t.Parallel()
	f := startReferralFixture(t, map[string]string{"RENAME": "http://example.com/FOO $external/X $external/FOO $one/BAR"}, nil)
	c := f.proxy.Login(t, f.user)
	c.OK(`RLIST "" ""`)
	c.Set("one", lab.Shared(t, lab.Dovecot1).Addr)
	c.Run(`
		C: a RENAME FOO BAR
		S: a NO [REFERRAL imap://${user};AUTH=*@elsewhere.example.com/FOO imap://${user};AUTH=*@${one}/BAR] ...`)
}

func TestRenameReferralOnOneServerUsesTheFirstReachablePair(t *testing.T) {
	t.Parallel()
	f := startReferralFixture(t, map[string]string{"RENAME": "$external/a $one/b $down/a $down/b $two/INBOX.Old $two/INBOX.New"}, nil)
	f.two.Create("INBOX.Old")
	c := f.proxy.Login(t, f.user)
	c.OK("RENAME FOO BAR")
	c.OK("DELETE BAR") // The fake accepts it: the pair applied to the RENAME only.
	rig.ExpectNames(t, f.two, `LIST "" INBOX.*`, "INBOX.New")
}

func TestRenameReferralAcrossServersMovesOnlyTheReferredTree(t *testing.T) {
	t.Parallel()
	f := startReferralFixture(t, map[string]string{"RENAME": "$one/Old $two/INBOX.New"}, nil)
	moved, kept := lab.NewMessage("moved"), lab.NewMessage("kept")
	f.one.Create("Old", "Old/child", "FOO")
	f.one.Append("Old", moved)
	f.one.Append("Old/child", moved)
	f.one.Append("FOO", kept) // It has the client's name, and is another mailbox.
	c := f.proxy.Login(t, f.user)
	c.OK("RENAME FOO BAR")
	f.two.ExpectMessages("INBOX.New", moved)
	f.two.ExpectMessages("INBOX.New.child", moved)
	f.one.ExpectMessages("FOO", kept)
	rig.ExpectNames(t, f.one, `LIST "" Old*`)

	f.one.Create("Old")
	c.Run("C: a RENAME FOO BAR\nS: a NO [ALREADYEXISTS] ...")
	f.two.ExpectMessages("INBOX.New", moved)
}

func TestDeleteIgnoresTheReferralOfAnEarlierCommand(t *testing.T) {
	t.Parallel()
	f, message := startReferralFixture(t, map[string]string{"STATUS": "$one/Old"}, nil), lab.NewMessage("kept")
	f.one.Create("Old")
	f.one.Append("Old", message)
	c := f.proxy.Login(t, f.user)
	c.Run("C: a STATUS FOO (MESSAGES)\nS: * STATUS FOO (MESSAGES 1)\nS: a OK ...")
	c.OK("DELETE FOO")
	f.one.ExpectMessages("Old", message)
}

func TestCachedReferralIsRequestedAgainWhenItsTargetIsMissing(t *testing.T) {
	t.Parallel()
	var target atomic.Pointer[string]
	target.Store(new("Old"))
	address := lab.Shared(t, lab.Dovecot1).Addr
	f := startReferralFixture(t, nil, referring(func() string { return "imap://;AUTH=*@" + address + "/" + *target.Load() }, "STATUS").On)
	f.one.Create("Old")
	c := f.proxy.Login(t, f.user)
	c.OK("STATUS FOO (MESSAGES)")
	f.one.OK("RENAME Old New")
	target.Store(new("New"))
	c.OK("STATUS FOO (MESSAGES)")
}

func TestReferralUserIsTheScopeOfTheMailboxName(t *testing.T) {
	t.Parallel()
	server, owner := lab.Shared(t, lab.DovecotInbox), lab.NewUser(t)
	start := "imap://" + owner + "@" + server.Addr
	f := startReferralFixture(t, map[string]string{"EXAMINE": start + "/INBOX", "DELETE": start + "/INBOX.Plans"}, nil)
	own, others := lab.NewMessage("own"), lab.NewMessage("the owner's")
	f.two.Create("INBOX.Plans")
	f.two.Append("INBOX", own)
	direct := server.Login(t, owner)
	direct.Append("INBOX", others)
	f.proxy.Login(t, f.user).Run("C: a EXAMINE FOO\nS: a NO ...\nC: b DELETE FOO\nS: b NO ...")
	rig.ExpectNames(t, f.two, `LIST "" INBOX.*`, "INBOX.Plans")

	direct.OK("SETACL INBOX " + f.user + " lr")
	f.proxy.Login(t, f.user).ExpectMessages("FOO", others)
}

func TestReferralListFailsOverInOrder(t *testing.T) {
	t.Parallel()
	for name, urls := range map[string]string{
		"first host down":      "$down/x $one/Replica $two/INBOX",
		"other URL schemes":    "http://example.com/x nntp://example.com/x $one/Replica",
		"outdated UIDVALIDITY": "$two/INBOX;UIDVALIDITY=1 $one/Replica",
		"in order":             "$one/Replica $two/INBOX",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f, message := startReferralFixture(t, map[string]string{"EXAMINE": urls}, nil), lab.NewMessage("replica")
			f.one.Create("Replica")
			f.one.Append("Replica", message)
			f.proxy.Login(t, f.user).ExpectMessages("FOO", message)
		})
	}
}

func TestReferralListContinuesAfterALoopOrAnUnavailableReplica(t *testing.T) {
	t.Parallel()
	front := lab.StartFake(t, referring(func() string {
		return "imap://front.example.org/x imap://loop.example.org/x imap://busy.example.org/x imap://last.example.org/x"
	}, "STATUS"))
	loop := lab.StartFake(t, referring(func() string { return "imap://front.example.org/x" }, "STATUS"))
	busy := lab.StartFake(t, lab.Script{On: map[string]lab.Handler{"STATUS": lab.Respond("$tag NO [UNAVAILABLE] Try later")}})
	last := lab.StartFake(t, lab.Script{On: map[string]lab.Handler{"STATUS": lab.Respond("* STATUS x (MESSAGES 7)", "$tag OK done")}})
	backends := map[string]string{}
	for name, fake := range map[string]*lab.Fake{"front": front, "loop": loop, "busy": busy, "last": last} {
		backends[name] = fake.Entry("public: " + name + ".example.org")
	}
	lab.StartProxy(t, lab.Cluster{Backends: backends, Routes: map[string]string{"default": "front"}}.YAML()).Login(t, "alice").
		Run("C: a STATUS x (MESSAGES)\nS: * STATUS x (MESSAGES 7)\nS: a OK ...")
}

func TestLoginReferralFailsOverAndSkipsAnotherUser(t *testing.T) {
	t.Parallel()
	urls := "imap://bob@" + lab.Shared(t, lab.Dovecot1).Addr + "/ $down/ $two/"
	f, message := startReferralFixture(t, map[string]string{"AUTHENTICATE": urls}, nil), lab.NewMessage("at home")
	f.two.Append("INBOX", message)
	f.proxy.Login(t, f.user).ExpectMessages("INBOX", message)
}

func TestRemoteMailboxesOfABackendAppearOnlyInRLISTAndRLSUB(t *testing.T) {
	t.Parallel()
	const inbox = `* LIST (\HasNoChildren) "/" INBOX`
	fake := lab.StartFake(t, lab.Script{Capabilities: "IMAP4rev1 NAMESPACE CHILDREN MAILBOX-REFERRALS", On: map[string]lab.Handler{
		"RLIST": lab.Respond(inbox, `* LIST () "/" Remote`, "$tag OK done"),
		"RLSUB": lab.Respond(`* LSUB () "/" Remote`, "$tag OK done"),
	}})
	c := lab.StartProxy(t, lab.Cluster{Backends: map[string]string{"one": fake.Entry()}, Routes: map[string]string{"default": "one"}}.YAML()).Login(t, "alice")
	rig.ExpectNames(t, c, `RLIST "" %`, "INBOX", "Remote")
	rig.ExpectNames(t, c, `RLSUB "" *`, "Remote")
	rig.ExpectNames(t, c, `LIST "" *`, "INBOX")
	rig.ExpectNames(t, c, `LSUB "" *`)
	c.Run(`
		C: a LIST (REMOTE) "" R*
		S: * LIST (\HasNoChildren \Remote) "/" Remote
		S: a OK ...
		C: b RLIST "" R*
		S: * LIST (\HasNoChildren) "/" Remote
		S: b OK ...`)
}

func TestReferralUsesEachUsersOwnPrefix(t *testing.T) {
	t.Parallel()
	var sessionCount atomic.Int32
	remote := lab.StartFake(t, lab.Script{On: map[string]lab.Handler{"NAMESPACE": func(c *lab.FakeConn) {
		c.Respond(map[bool]string{true: `* NAMESPACE (("INBOX." ".")) NIL NIL`, false: `* NAMESPACE (("Mail/" "/")) NIL NIL`}[sessionCount.Add(1) == 1], "$tag OK done")
	}}})
	const route = "{backends: [remote], mode: refer}"
	proxy := lab.StartProxy(t, lab.Cluster{
		Backends: map[string]string{"home": lab.StartFake(t, lab.Script{}).Entry(), "remote": remote.Entry("public: remote.example.org")},
		Routes:   map[string]string{"default": "home", "user/alice/Old": route, "user/bob/Old": route},
	}.YAML())
	proxy.Login(t, "alice").Run("C: a SELECT Old\nS: a NO [REFERRAL imap://alice;AUTH=*@remote.example.org/INBOX.Old] ...")
	proxy.Login(t, "bob").Run("C: a SELECT Old\nS: a NO [REFERRAL imap://bob;AUTH=*@remote.example.org/Mail/Old] ...")
}
