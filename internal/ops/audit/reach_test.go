package audit

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/routing/moved"
	"github.com/imapproxy/imapproxy/routing/routingtest"
)

func TestWhatAClientCanReach(t *testing.T) {
	table := routingtest.Table(t, `
backends: {a: {address: a}, alias: {address: a}, b: {address: b}, nfs1: {address: nfs1}, nfs2: {address: nfs2}}
routes:
  user/ann: a
  user/ann/Archive: b
  user/ann/Past: {backends: [b], mount: Attic}
  user/bob: nfs1
  user/carol/Old: b
  domain/example.net: {pool: [nfs1, nfs2]}`)
	storage := StorageOf(table)
	for place, want := range map[string]string{
		"a user/ann/Work": "", "alias user/ann": "", "b user/ann/Archive/2019": "", "b user/ann/Attic/1": "", "nfs2 user/bob": "",

		"a user/ann/Archive": "the route user/ann/Archive leads to b",
		"b user/ann":         "the route user/ann leads to a",
		"b user/ann/Past":    "a mount covers it up",
		"b user/carol/Old":   "its owner cannot log in",
		"a shared/news":      "no route matches",
	} {
		on, text, _ := strings.Cut(place, " ")
		name, b := routingtest.Name(t, text), table.Backend(on)
		p := &Place{Name: name, backend: b, names: backend.NewNames(b, &backend.Dialect{Layout: new(namespace.Layout)}, namespace.Viewer{User: name.Owner()})}
		got := ""
		if !storage.Reaches(table, p) {
			got = storage.explain(table, on, name, nil)
		}
		if (got == "") != (want == "") || !strings.HasPrefix(got, want) {
			t.Errorf("%s: got %q, want %q", place, got, want)
		}
	}
}

func TestAMoveAccountsOnlyForWhatItCopied(t *testing.T) {
	name := func(text string) namespace.Name { return routingtest.Name(t, text) }
	moves := []*moved.Move{{
		Root: name("user/ann"), Source: "a", Except: []string{"user/ann/Stays"}, Mounts: map[string]string{"user/ann/Past": "user/ann/Attic"},
		Mailboxes: map[string]moved.Mailbox{
			"user/ann": {UIDValidity: 7, UIDNext: 5}, "user/ann/Past": {UIDValidity: 7, UIDNext: 5}, "user/ann/Odd": {UIDValidity: 7, UIDNext: 5, Skipped: wire.UIDSet{{First: 2, Last: 2}}},
		},
	}}
	for m, want := range map[Mailbox]bool{
		{Name: name("user/ann"), Messages: 4, UIDValidity: 7, UIDNext: 5}: true, {Name: name("user/ann/Attic"), Messages: 4, UIDValidity: 7, UIDNext: 5}: true,
		{Name: name("user/ann"), Messages: 5, UIDValidity: 7, UIDNext: 6}: false, {Name: name("user/ann"), Messages: 4, UIDValidity: 8, UIDNext: 5}: false, {Name: name("user/ann/Odd"), Messages: 4, UIDValidity: 7, UIDNext: 5}: false,
		{Name: name("user/ann/New"), Messages: 1, UIDValidity: 7, UIDNext: 2}: false, {Name: name("user/ann/Stays"), Messages: 4, UIDValidity: 7, UIDNext: 5}: false,
	} {
		if _, got := (Storage{}).MoveOf(moves, "a", m); got != want {
			t.Errorf("%v: got %v", m, got)
		}
		if _, got := (Storage{}).MoveOf(moves, "b", m); got {
			t.Errorf("%v is accounted for on another backend", m)
		}
	}
}
