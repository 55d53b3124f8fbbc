package access_test

import (
	"slices"
	"testing"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/auth"
	"github.com/imapproxy/imapproxy/routing/routingtest"
)

const section = `{
  settings: {allow_cross_domain_shares: true, login: {admins: [root], anonymous: true}},
  backends: {
    home: {address: "home:143", public: home.example.org}, side: {address: "side:143", public: side.example.org},
    tenant: {address: "tenant:143"}, mastered: {address: "mastered:143", master: cluster}},
  routes: {
    user/alice: home, user/bob: side,
    user/alice/Replica: [side, home],
    user/alice/Mirror: {backends: [side, home], replicated: true},
    user/alice/Broken: missing,
    user/carol@other.example: tenant, user/dave@other.example: mastered,
    user/erin@other.example: home, user/frank@other.example: missing,
    shared/auto: {backends: [side], mode: auto},
    shared/proxy: {backends: [side], mode: proxy},
    shared/refer: {backends: [side], mode: refer},
    shared/local: {backends: [home], mode: refer},
    shared/copied: {backends: [side, home], mode: refer}}}`

func TestDecide(t *testing.T) {
	table := routingtest.Table(t, section)
	own, shared := access.Ownership{Owner: access.Self}, access.Ownership{Owner: access.Shared}
	foreign, administered := access.Ownership{Owner: access.OtherUser, Foreign: true}, access.Ownership{Owner: access.OtherUser}
	for _, test := range []struct {
		title, user, mailbox string
		intent               access.Intent
		followsReferrals     bool
		verdict              access.Verdict
		referral             access.Referral
		ownership            access.Ownership
		backends             []string // checked if set
	}{
		{title: "own INBOX", user: "alice", mailbox: "user/alice", verdict: access.Allowed, ownership: own, backends: []string{"home"}},
		{title: "no route", user: "alice", mailbox: "user/nobody", verdict: access.Hidden, ownership: foreign},
		{title: "invalid route", user: "alice", mailbox: "user/alice/Broken/x", verdict: access.Unavailable, ownership: own},

		{title: "read of replicas", user: "alice", mailbox: "user/alice/Replica", verdict: access.Allowed, ownership: own, backends: []string{"side", "home"}},
		{title: "write to replicas", user: "alice", mailbox: "user/alice/Replica", intent: access.Write, verdict: access.Allowed, ownership: own, backends: []string{"side"}},
		{title: "write to replicated storage", user: "alice", mailbox: "user/alice/Mirror", intent: access.Write, verdict: access.Allowed, ownership: own, backends: []string{"side", "home"}},
		{title: "delivery", mailbox: "user/alice/Replica", intent: access.Write, verdict: access.Allowed, ownership: own, backends: []string{"side"}},

		{title: "other user", user: "alice", mailbox: "user/bob/x", verdict: access.Allowed, ownership: foreign},
		{title: "other user for an anonymous login", user: "anonymous", mailbox: "user/bob", verdict: access.Allowed, ownership: foreign},
		{title: "other user for an administrator", user: "root", mailbox: "user/bob", verdict: access.Allowed, ownership: administered},
		{title: "other domain's own backend", user: "alice", mailbox: "user/carol@other.example", verdict: access.Hidden, ownership: foreign},
		{title: "other domain behind a master login", user: "alice", mailbox: "user/dave@other.example", verdict: access.Allowed, ownership: foreign},
		{title: "other domain on the home", user: "alice", mailbox: "user/erin@other.example", verdict: access.Allowed, ownership: foreign},
		{title: "other domain's invalid route", user: "alice", mailbox: "user/frank@other.example", verdict: access.Hidden, ownership: foreign},
		{title: "other domain for an administrator", user: "root", mailbox: "user/carol@other.example", verdict: access.Allowed, ownership: administered},

		{title: "mode refer", user: "alice", mailbox: "shared/refer", verdict: access.Allowed, referral: access.RequiredReferral, ownership: shared},
		{title: "mode refer on the home", user: "alice", mailbox: "shared/local", verdict: access.Allowed, ownership: shared},
		{title: "mode refer with a read-only copy on the home", user: "alice", mailbox: "shared/copied", verdict: access.Allowed, referral: access.RequiredReferral, ownership: shared},
		{title: "mode auto", user: "alice", mailbox: "shared/auto", intent: access.Referable, followsReferrals: true, verdict: access.Allowed, referral: access.OptionalReferral, ownership: shared},
		{title: "mode auto without RLIST", user: "alice", mailbox: "shared/auto", intent: access.Referable, verdict: access.Allowed, ownership: shared},
		{title: "mode auto for another command", user: "alice", mailbox: "shared/auto", followsReferrals: true, verdict: access.Allowed, ownership: shared},
		{title: "mode auto for a non-ASCII name", user: "alice", mailbox: "shared/auto/é", intent: access.Referable, followsReferrals: true, verdict: access.Allowed, ownership: shared},
		{title: "mode proxy", user: "alice", mailbox: "shared/proxy", intent: access.Referable, followsReferrals: true, verdict: access.Allowed, ownership: shared},
	} {
		t.Run(test.title, func(t *testing.T) {
			subject := access.Subject{Home: "home", Table: table, FollowsReferrals: test.followsReferrals}
			if test.user != "" {
				var ok bool
				if subject.User, ok = auth.NewUser(backend.Login{User: test.user}, table, nil); !ok {
					t.Fatalf("%q cannot log in", test.user)
				}
			}
			name := routingtest.Name(t, test.mailbox)
			actual := access.Decide(subject, name, table.Lookup(name).Route, test.intent)
			if actual.Verdict != test.verdict || actual.Referral != test.referral || actual.Ownership != test.ownership {
				t.Errorf("got %+v, expected verdict %d, referral %d, ownership %+v", actual, test.verdict, test.referral, test.ownership)
			}
			var backends []string
			for _, b := range actual.Backends {
				backends = append(backends, b.Name)
			}
			if test.backends != nil && !slices.Equal(backends, test.backends) {
				t.Errorf("backends are %v, expected %v", backends, test.backends)
			}
		})
	}
}
