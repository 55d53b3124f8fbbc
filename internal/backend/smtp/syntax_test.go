package smtp

import (
	"slices"
	"testing"

	"github.com/imapproxy/imapproxy/internal/allocationtest"
	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
)

func TestAPathGivesItsAddress(t *testing.T) {
	for argument, expected := range map[string]string{
		"TO:<alice@example.org>": "alice@example.org", "to: <alice> NOTIFY=NEVER": "alice",
		`TO:<"a \">b"@example.org>`: `a ">b@example.org`, "TO:<@relay.example:alice@example.org>": "alice@example.org",
		"TO:alice": "", "TO:<alice": "", "TO:<alice>x": "", "TO:<a\rDATA>": "", "FROM:<alice>": "",
	} {
		if p, ok := ParsePath(argument, "TO:"); ok != (expected != "") || ok && p.Address() != expected {
			t.Errorf("%q: %q, %v", argument, p.Address(), ok)
		}
	}
}

// FuzzPath checks that a backend reads a recipient as the proxy has.
func FuzzPath(f *testing.F) {
	f.Add(`TO:<"a \">b"@example.org> SIZE=1`)
	f.Add("TO:<@relay:a..b+c@d>")
	f.Fuzz(func(t *testing.T, argument string) {
		allocationtest.Limit(t, len(argument))
		p, ok := ParsePath(argument, "TO:")
		local, domain := namespace.SplitUser(p.Address())
		if !ok || domain == "" || !IsDomain(domain) {
			return
		}
		again, ok := ParsePath("TO:<"+EncodeMailbox(local, domain)+">", "TO:")
		if !ok || again.Address() != local+"@"+domain || len(again.Parameters) > 0 {
			t.Errorf("%q is sent as %q", argument, EncodeMailbox(local, domain))
		}
	})
}

func TestAnExtensionIsOfferedIfEveryBackendHasIt(t *testing.T) {
	small, large := backend.ParseCapabilities("8BITMIME DSN SIZE SIZE=10"), backend.ParseCapabilities("8BITMIME SMTPUTF8 SIZE SIZE=20")
	if got := CommonExtensions([]*backend.Capabilities{small, large}, slices.Max); !slices.Equal(got, []string{"8BITMIME", "SIZE 20"}) {
		t.Errorf("got %q", got)
	}
}

func TestOnlyAParameterWithoutMeaningIsDropped(t *testing.T) {
	has := backend.ParseCapabilities("8BITMIME").Has
	if got, ok := (Path{Parameters: []string{"SIZE=5", "body=8bitmime"}}).EncodeParameters(has); !ok || got != " body=8bitmime" {
		t.Errorf("got %q, %v", got, ok)
	}
	if _, ok := (Path{Parameters: []string{"SMTPUTF8"}}).EncodeParameters(has); ok {
		t.Error("SMTPUTF8 was dropped")
	}
}
