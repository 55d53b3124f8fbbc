package routing_test

import (
	"testing"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/routingtest"
)

const threeBackends = `backends: {a: {address: "a:143"}, b: {address: "b:143"}, c: {address: "c:143"}}`

func TestRoutesApplyToEveryFormOfAnInternationalizedName(t *testing.T) {
	t.Parallel()
	table := routingtest.Table(t, `{`+threeBackends+`, settings: {login: {default_domain: münchen.example}}, routes: {default: a,
		domain/bücher.example: b, domain/xn--caf-dma.example: b, user/Özlem: b, user/иван@example.org/Archive: b, user/eva: c,
		user/bob@xn--bcher-kva.example: c, user/bob@bücher.example/Old: a,
		domain/grün.example: b, domain/xn--grn-ioa.example: c}}`, "user/carl@bücher.example", "user/özlem/Held")
	for text, expected := range map[string]string{
		"user/alice@xn--bcher-kva.example": "b", "user/alice@BÜCHER.example": "b", "shared@xn--bcher-kva.example/x": "b", "user/alice@café.example": "b",
		"user/alice@cafe\u0301.example": "b", "user/alice@bucher.example": "a", "user/alice@xn--.example": "a",
		"user/Özlem": "b", "user/özlem": "b", "user/Иван@example.org/Archive/x": "b", "user/Иван@example.org": "a",
		"user/eva@xn--mnchen-3ya.example": "c", "user/bob@bücher.example": "c", "user/bob@xn--bcher-kva.example/Old": "a",
		// A table that has both forms keeps the meaning of each.
		"user/x@grün.example": "b", "user/x@xn--grn-ioa.example": "c",
	} {
		name := table.Canonical(routingtest.Name(t, text))
		if m := table.Lookup(name); m.Route.Backends[0].Name != expected || !m.Root.IsZero() && !m.Root.Contains(name) {
			t.Errorf("%s matches %s on %s, expected the backend %s", text, m.Root, m.Route.Backends[0].Name, expected)
		}
	}
	bob := routingtest.Name(t, "user/bob@xn--bcher-kva.example")
	if beneath := table.Beneath(bob); len(beneath) != 1 || beneath[0].Root != bob.Child("Old") {
		t.Errorf("the routes beneath %s are %v, expected Old", bob, beneath)
	}
	if !table.Held(routingtest.Name(t, "user/carl@xn--bcher-kva.example")) || !table.Held(routingtest.Name(t, "user/Özlem/Held")) || !table.KnowsDomain("café.example") {
		t.Error("a hold or a domain applies to only one form")
	}
	keys := map[string]bool{}
	for key := range table.All() {
		keys[key.String()] = true
	}
	if !keys["user/Özlem"] {
		t.Errorf("the keys %v lack user/Özlem, which commands log in as", keys)
	}
}

// Packs of earlier releases hold user names in lower case.
func TestCapitalsDoNotChangeAKeysBucket(t *testing.T) {
	t.Parallel()
	stored := routing.KeyOf(routingtest.Name(t, "user/özlem"))
	c := &routing.Cluster{Backends: map[string]routing.Backend{"a": {Address: "a:143"}}}
	c.Packed[stored.Bucket()] = routing.NewBucket("", []routing.Entry{{Key: stored, Spec: &routing.Spec{Backends: []string{"a"}}}})
	name := routingtest.Name(t, "user/Özlem")
	if m := routing.New(c).Lookup(name); m.Root != name || routing.KeyOf(name).Bucket() != stored.Bucket() {
		t.Errorf("%s matches %q in bucket %d, expected the route in bucket %d", name, m.Root, routing.KeyOf(name).Bucket(), stored.Bucket())
	}
}
