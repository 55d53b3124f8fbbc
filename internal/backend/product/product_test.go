package product

import (
	"testing"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

func TestAnIdentifierNeverComesToMeanSomebodyElse(t *testing.T) {
	for _, c := range []struct {
		identifier string
		from, to   Product
		expected   string
	}{
		{"bob", Dovecot, Cyrus, "bob"}, {"-$staff", Dovecot, Cyrus, "-group:staff"}, {"group:staff", Cyrus, Dovecot, "$staff"},
		{"anyone", Cyrus, Dovecot, "anyone"}, {"authenticated", Dovecot, Cyrus, "anyone"}, {"group=staff", Courier, Dovecot, "$staff"},
		{"administrators", Dovecot, Cyrus, "administrators"},
		{"administrators", Courier, Dovecot, ""}, {"#bob", Dovecot, Dovecot, ""}, {"authenticated", Cyrus, Dovecot, ""},
		{"owner", Cyrus, Dovecot, ""}, {"$bob", Cyrus, Dovecot, ""},
	} {
		if got, ok := TranslateIdentifier(c.identifier, c.from, c.to, false); got != c.expected || ok != (got != "") {
			t.Errorf("%s from %s to %s: got %q, expected %q", c.identifier, c.from, c.to, got, c.expected)
		}
	}
	if got, ok := TranslateIdentifier("authenticated", Dovecot, Cyrus, true); ok {
		t.Errorf("with anonymous logins, authenticated becomes %q", got)
	}
}

func TestOnlyAWrongPasswordIsReadAsOne(t *testing.T) {
	for line, expected := range map[string]Reason{
		"a NO [AUTHENTICATIONFAILED] Authentication failed.":   BadCredentials,
		"a NO Login failed: authentication failure":            BadCredentials,
		"a NO Too many open connections for bob on imap":       Limit,
		"a NO [LIMIT] Maximum number of connections exceeded":  Limit,
		"a NO [EXPIRED] Password expired":                      Account,
		"a NO Login failed: authentication server unavailable": Fault,
		"a BAD What?": Fault,
	} {
		if got := LoginRefusal(Unknown, wire.ParseStatus([]byte(line))); got != expected {
			t.Errorf("%s: got %d, expected %d", line, got, expected)
		}
	}
}

func TestCourierIsKnownWhateverItsGreetingSays(t *testing.T) {
	if got := Recognize("Dovecot ready.", func(name string) bool { return name == "ACL2=UNION" }); got != Courier {
		t.Errorf("got %s", got)
	}
}
