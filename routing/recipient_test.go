package routing_test

import (
	"testing"

	"github.com/imapproxy/imapproxy/routing"
)

func TestRecipientsAreSplitAtTheDelimiter(t *testing.T) {
	routes := entries("default a", "user/alice/Archive b", "user/c+d c", "user/e+f/Old d")
	routes = append(routes, routing.Entry{Key: key("user/alice/News"), Spec: &routing.Spec{Backends: []string{"b"}, Mount: "shared/news"}})
	for _, tc := range []struct {
		delimiters                     *string
		address, user, detail, mailbox string
	}{
		{nil, "Alice@Example.org", "alice", "", "user/alice"},
		{nil, "alice+Archive@example.org", "alice", "+Archive", "user/alice/Archive"},
		{nil, "alice+Archive/2020", "alice", "+Archive/2020", "user/alice/Archive/2020"},
		{nil, "alice+a+b@other.org", "alice@other.org", "+a+b", "user/alice@other.org/a+b"},
		{nil, "alice+", "alice", "+", "user/alice"},
		{nil, "alice+News", "alice", "+News", "user/alice/News"},
		{nil, "alice+Other Users/bob", "alice", "+Other Users/bob", "user/alice"},
		{nil, "+alice", "+alice", "", "user/+alice"},
		{nil, "c+d", "c+d", "", "user/c+d"},
		{nil, "c+d+Lists", "c+d", "+Lists", "user/c+d/Lists"},
		{nil, "e+f", "e+f", "", "user/e+f"},
		{new(""), "alice+Archive", "alice+archive", "", "user/alice+archive"},
		{new("+-"), "alice-Archive", "alice", "-Archive", "user/alice/Archive"},
	} {
		c := cluster("example.org", routes, nil)
		c.Settings.Login.RecipientDelimiter = tc.delimiters
		got, err := routing.New(c).Recipient(tc.address)
		if err != nil || got.User != tc.user || got.Detail != tc.detail || got.Mailbox != name(tc.mailbox) {
			t.Errorf("%s is %+v (%v), want %+v", tc.address, got, err, tc)
		}
	}
}

func TestALetterCannotBeARecipientDelimiter(t *testing.T) {
	var settings routing.Settings
	if settings.Login.RecipientDelimiter = new("+a"); settings.Check() == nil {
		t.Error("it was accepted")
	}
}

func TestSharedRecipientFollowsTheLongestRoute(t *testing.T) {
	table := routing.New(cluster("example.org", entries("default a", "user/alice a", "user/+1 a", "shared/lists/go b"), nil))
	for address, expected := range map[string]string{
		"+helpdesk@Example.org": "shared/helpdesk", "bb+helpdesk": "shared/helpdesk", "+helpdesk@other.org": "shared@other.org/helpdesk",
		"+lists/go": "shared/lists/go", "+lists.go": "shared/lists/go", "+lists.go@other.org": "shared/lists/go", "+v1.2": "shared/v1.2",
		"+Beh&APY-rden": "shared/Behörden", "alice+helpdesk": "", "+1": "", "+": "", "helpdesk": "", "+a@": "",
	} {
		if actual, ok := table.SharedRecipient(address); ok != (expected != "") || actual.String() != expected {
			t.Errorf("%s is %q (%v), expected %q", address, actual, ok, expected)
		}
	}
}
