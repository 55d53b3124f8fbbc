package extensions

import (
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// extensionTests names the test of each capability that takes more than a transcript.
var extensionTests = map[string]func(*testing.T){
	"STARTTLS":         TestGreetingOffersWhatTheConnectionAllows,
	"LOGINDISABLED":    TestGreetingOffersWhatTheConnectionAllows,
	"LOGIN-REFERRALS":  TestLoginReferralNamesUserAndHost,
	"SASL-IR":          TestPasswordMechanisms,
	"AUTH=PLAIN":       TestPasswordMechanisms,
	"AUTH=LOGIN":       TestPasswordMechanisms,
	"AUTH=ANONYMOUS":   TestAnonymousMechanism,
	"AUTH=XOAUTH2":     TestTokenMechanisms,
	"AUTH=OAUTHBEARER": TestTokenMechanisms,
	"LITERAL-":         TestOperatorOverridesCapabilities,
	"COMPRESS=DEFLATE": TestCompressionEndsAtTheProxy,
	"UTF8=ACCEPT":      TestUTF8Accept,
	"IMAP4rev2":        TestIMAP4rev2,
	"SPECIAL-USE":      TestSpecialUseOfEachBackendIsListed,
	"NOTIFY":           TestNotifyTellsOfEachBackend,
	"REPLACE":          TestReplace,
	"MULTISEARCH":      TestMultiSearch,
	"QUOTA":            TestQuotaRootsDoNotCollide,
	"CATENATE":         TestCatenate,
	"URL-PARTIAL":      TestCatenate,
	"URLAUTH":          TestURLAuth,
	"URLAUTH=BINARY":   TestURLAuth,

	"QUOTASET":                     TestQuotaResourcesAreOfferedAsTheBackendHasThem,
	"QUOTA=RES-STORAGE":            TestQuotaResourcesAreOfferedAsTheBackendHasThem,
	"QUOTA=RES-MESSAGE":            TestQuotaResourcesAreOfferedAsTheBackendHasThem,
	"QUOTA=RES-MAILBOX":            TestQuotaResourcesAreOfferedAsTheBackendHasThem,
	"QUOTA=RES-ANNOTATION-STORAGE": TestQuotaResourcesAreOfferedAsTheBackendHasThem,
}

// withheldCapabilities are those of Dovecot and Cyrus that no session is offered after login.
var withheldCapabilities = []string{
	"INPROGRESS", "UIDONLY", "ANNOTATE-EXPERIMENT-1", // They need more than relaying.
	"SASL-IR", "LOGIN-REFERRALS", "LOGINDISABLED", // They concern the login.
	"RIGHTS=kxten", // It is offered as RIGHTS=texk.
	// No standard defines these.
	"SNIPPET=FUZZY", "PREVIEW=FUZZY", "DIGEST=SHA1", "NO_ATOMIC_RENAME", "SCAN", "SORT=MODSEQ", "SORT=UID",
}

func withoutLimit(capability string) string {
	if strings.HasPrefix(capability, "APPENDLIMIT=") {
		return "APPENDLIMIT"
	}
	return capability
}

func TestExtensionsWorkWithNamesTranslated(t *testing.T) {
	t.Parallel()
	untried := maps.Clone(extensionTranscripts)
	for _, pair := range []rig.BackendPair{dovecotPair(t), cyrusPair(t)} {
		users := map[string]string{}
		for name := range extensionTranscripts {
			users[name] = lab.NewUser(t)
		}
		proxy := lab.StartProxy(t, pair.Cluster(slices.Collect(maps.Values(users))...).YAML())
		offered := capabilitiesOf(proxy.Login(t, lab.NewUser(t)))
		for _, name := range capabilitiesOf(pair.Home.Login(t, lab.NewUser(t))) {
			if name[0] != 'X' && !slices.Contains(withheldCapabilities, name) != slices.Contains(offered, name) {
				t.Errorf("%s has %s, and the proxy offers %v", pair.Name, name, offered)
			}
		}
		for _, name := range offered {
			name = withoutLimit(name)
			if transcript, ok := extensionTranscripts[name]; ok {
				delete(untried, name)
				t.Run(pair.Name+"/"+name, func(t *testing.T) {
					t.Parallel()
					playOnThreeMessages(rig.LoginWithRemoteMailbox(t, proxy, users[name]), transcript)
				})
			}
		}
	}
	if len(untried) > 0 {
		t.Errorf("never offered: %v", slices.Sorted(maps.Keys(untried)))
	}
}

func playOnThreeMessages(c *lab.Client, transcript string) {
	size := 0
	for _, subject := range []string{"pear", "apple", "Re: pear"} {
		message := lab.NewMessage(subject)
		size += len(message.Body)
		c.Append(rig.RemoteMailbox, message)
	}
	c.Set("size", strconv.Itoa(size))
	c.OK("SELECT " + rig.RemoteMailbox)
	c.Run(transcript)
}

func TestEveryCapabilityHasATest(t *testing.T) {
	t.Parallel()
	home := lab.Shared(t, lab.Dovecot1)
	proxy := rig.StartProxyWithAPI(t, lab.Cluster{
		Settings: "{login: {anonymous: true}}",
		Backends: map[string]string{"home": home.Entry(), "bare": home.Entry(`capabilities: [IMAP4rev1, "AUTH=XOAUTH2", "AUTH=OAUTHBEARER"]`)},
		Routes:   map[string]string{"default": "home"},
	}.YAML())
	// What a bare backend lacks is all that depends on backends.
	all := slices.Concat(capabilitiesOf(lab.Dial(t, proxy.Addr)), capabilitiesOf(proxy.Login(t, lab.NewUser(t))), lackedBy(t, proxy, "bare"))
	for _, name := range all {
		if name = withoutLimit(name); extensionTranscripts[name] == "" && extensionTests[name] == nil {
			t.Errorf("%s can be advertised, and has no test", name)
		}
	}
	for name := range extensionTranscripts {
		if !slices.Contains(all, name) {
			t.Errorf("%s is not among all capabilities, %v", name, all)
		}
	}
}

// lackedBy returns the extensions that the operator is told a backend lacks.
func lackedBy(t *testing.T, proxy *lab.Proxy, backend string) []string {
	t.Helper()
	type backends struct {
		Backends []struct {
			Name  string
			Lacks []string
		}
	}
	for _, b := range rig.GetAPI[backends](t, proxy, "backends").Backends {
		if b.Name == backend {
			return b.Lacks
		}
	}
	t.Fatalf("there is no backend %s", backend)
	return nil
}

// Dovecot answers pipelined commands in any order.
func TestPipelinedRepliesKeepTheirOwnNames(t *testing.T) {
	onEachPair(t, func(t *testing.T, pair rig.BackendPair) {
		_, c := pair.Start(t)
		playOnThreeMessages(c, `
			C: a SEARCH TEXT apple
			C: b STATUS Archive (MESSAGES)
			C: c MYRIGHTS ${box}
			C: d STATUS inbox (MESSAGES)
			C: e GETMETADATA Archive /private/comment
			C: f GETQUOTAROOT ${box}
			C: g FETCH 1 UID
			S: ...
			U: * SEARCH 2
			U: * STATUS Archive (MESSAGES 0)
			U: * MYRIGHTS ${box} ...
			U: * STATUS inbox (MESSAGES 0)
			U: * METADATA Archive (...)
			U: * QUOTAROOT ${box}...
			U: * 1 FETCH (UID 1)
			U: a OK ...
			U: b OK ...
			U: c OK ...
			U: d OK ...
			U: e OK ...
			U: f OK ...
			U: g OK ...`)
	})
}
