package auth

import (
	"encoding/base64"
	"errors"
	"testing"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/routing/routingtest"
)

const cluster = `
settings: {login: {default_domain: example.org, admins: [cyrus]}}
backends: {side: {address: "side:143", master: cluster}}
routes: {default: side, "user/a*b": side}`

func TestAMasterActsOnlyForANameThatCannotBeMistaken(t *testing.T) {
	table, masters := routingtest.Table(t, cluster), Masters{"cluster": {User: "proxy", Password: "secret"}}
	for _, test := range []struct {
		user, actor, inbox string
		master             bool
	}{
		{"Alice@Example.ORG", "", "user/alice", true},
		{"alice", "ALICE", "user/alice", true},
		{"alice", "admin", "user/alice", false},
		{"bob*admin", "", "user/bob", false},
		{"a*b", "", "user/a*b", false},
		{"alice+x", "", "user/alice+x", false},
		{"alice@elsewhere.example", "", "user/alice@elsewhere.example", false},
		{"cyrus", "", "user/cyrus", false},
		{"proxy", "", "user/proxy", false},
	} {
		u, ok := NewUser(backend.Login{User: test.user, Actor: test.actor, Secret: "own"}, table, masters)
		if !ok {
			t.Fatalf("%s cannot log in", test.user)
		}
		side, err := u.LoginAt(table.Backend("side"), masters)
		if err != nil || u.Inbox() != routingtest.Name(t, test.inbox) || (side.Secret == "secret") != test.master || u.OwnLogin().Secret != "own" {
			t.Errorf("%+v: the tree %s, and on a side %+v, %v", test, u.Inbox(), side, err)
		}
	}
}

func TestSomeNamesCanNeverLogIn(t *testing.T) {
	for _, name := range []string{"", "a\x00b", "a\r\nb", "anonymous"} {
		if _, ok := NewUser(backend.Login{User: name}, routingtest.Table(t, cluster), nil); ok {
			t.Errorf("%q can", name)
		}
	}
}

func answering(responses ...string) *Exchange {
	return &Exchange{Challenge: func(string) (string, error) {
		next := responses[0]
		responses = responses[1:]
		return base64.StdEncoding.EncodeToString([]byte(next)), nil
	}}
}

func TestEachMechanismGivesItsCredentials(t *testing.T) {
	for _, test := range []struct {
		mechanism string
		responses []string
		expected  backend.Login
	}{
		{"PLAIN", []string{"\x00alice\x00pass"}, backend.Login{User: "alice", Secret: "pass"}},
		{"PLAIN", []string{"alice\x00admin\x00pass"}, backend.Login{User: "alice", Actor: "admin", Secret: "pass"}},
		{"LOGIN", []string{"alice", "pass"}, backend.Login{User: "alice", Secret: "pass"}},
		{"XOAUTH2", []string{"user=alice\x01auth=Bearer t\x01\x01"}, backend.Login{User: "alice", Secret: "t", Mechanism: "XOAUTH2"}},
		{"OAUTHBEARER", []string{"n,a=a=2Cb,\x01auth=bearer t\x01\x01"}, backend.Login{User: "a,b", Secret: "t", Mechanism: "OAUTHBEARER"}},
	} {
		if got, err := answering(test.responses...).Run(test.mechanism); err != nil || got != test.expected {
			t.Errorf("%s %q: %+v, %v", test.mechanism, test.responses, got, err)
		}
	}
}

func TestMalformedSASLResponseIsClientError(t *testing.T) {
	for _, initial := range []string{"*", "=", "not base64", base64.StdEncoding.EncodeToString([]byte("\x00\x00pass"))} {
		if _, err := (&Exchange{Initial: initial}).Run("PLAIN"); !errors.As(err, new(ResponseError)) {
			t.Errorf("%q: %v", initial, err)
		}
	}
	if _, err := answering().Run("CRAM-MD5"); !errors.Is(err, ErrMechanism) {
		t.Errorf("an unknown mechanism: %v", err)
	}
}
