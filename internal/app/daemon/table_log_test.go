package daemon

import (
	"fmt"
	"slices"
	"testing"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/imapproxy/imapproxy/routing"
)

func tableOf(t *testing.T, domain, address string, routes map[string]string) *routing.Table {
	c := routing.Cluster{Backends: map[string]routing.Backend{"a": {Address: address}, "b": {Address: "b"}}}
	c.Settings.Login.DefaultDomain = domain
	for text, backend := range routes {
		key, err := routing.ParseKey(text)
		if err != nil {
			t.Fatal(err)
		}
		c.Routes = append(c.Routes, routing.Entry{Key: key, Spec: &routing.Spec{Backends: []string{backend}}})
	}
	return routing.New(&c)
}

func logged(before, after *routing.Table) (lines []string) {
	core, entries := observer.New(zap.InfoLevel)
	logTable(zap.New(core), before, after)
	for _, e := range entries.All() {
		fields := e.ContextMap()
		lines = append(lines, fmt.Sprintf("%s %v: %v > %v", e.Message, fields[e.Context[0].Key], fields["from"], fields["to"]))
	}
	slices.Sort(lines)
	return lines
}

func TestEveryChangeIsLoggedFromWhatToWhat(t *testing.T) {
	before := tableOf(t, "example.org", "a", map[string]string{"default": "a", "user/ann": "a", "user/bob": "a", "domain/example.net": "a"})
	after := tableOf(t, "", "c", map[string]string{"user/ann": "b", "user/bob": "a", "user/*/Old": "b", "domain/example.net": "b"})
	want := []string{
		`backend changed a: {"address":"a:143","tls":"starttls"} > {"address":"c:143","tls":"starttls"}`,
		"bad route user/*/Old: <nil> > <nil>",
		"route changed default: a > (none)",
		"route changed domain/example.net: a > b",
		"route changed user/*/Old: (none) > b",
		"route changed user/ann: a > b",
		`setting changed login.default_domain: "example.org" > (none)`,
	}
	if got := logged(before, after); !slices.Equal(got, want) {
		t.Errorf("logged %q", got)
	}
	if got := logged(before, before); got != nil {
		t.Errorf("without a change, logged %q", got)
	}
}

func TestALargeImportIsCounted(t *testing.T) {
	routes := map[string]string{}
	for i := range maxLoggedRoutes + 50 {
		routes[fmt.Sprint("user/u", i)] = "b"
	}
	got := logged(tableOf(t, "", "a", nil), tableOf(t, "", "a", routes))
	if len(got) != maxLoggedRoutes+1 || got[0] != "more routes changed 50: (none) > b" {
		t.Errorf("logged %d lines, the first %q", len(got), got[0])
	}
}
