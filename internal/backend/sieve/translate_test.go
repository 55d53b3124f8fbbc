package sieve

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
)

func newNamings() map[string]Naming {
	viewer, classic, alternate := namespace.Viewer{User: "ann"}, &namespace.Layout{Style: "classic", Delimiter: "."}, new(namespace.Layout)
	dovecot := &backend.Dialect{Layout: &namespace.Layout{OtherUsers: "user", Shared: "shared"}}
	outbox := NewBackendNaming(new(routing.Backend), dovecot, viewer)
	outbox.UsesOutbox = func(t Target) bool { return t.Name.Owner() != "ann" }
	return map[string]Naming{
		"client":         NewClientNaming(namespace.ClientView(alternate, viewer)),
		"classic client": NewClientNaming(namespace.ClientView(classic, viewer)),
		"dovecot":        NewBackendNaming(new(routing.Backend), dovecot, viewer),
		"outbox":         outbox,
		"cyrus":          NewBackendNaming(new(routing.Backend), &backend.Dialect{Layout: alternate, Cyrus: true}, viewer),
		"utf-8 cyrus":    NewBackendNaming(&routing.Backend{SieveEncoding: routing.EncodingUTF8}, &backend.Dialect{Layout: alternate, Cyrus: true}, viewer),
		"classic cyrus":  NewBackendNaming(new(routing.Backend), &backend.Dialect{Layout: classic, Cyrus: true}, viewer),
	}
}

func stripAnnotations(script string) string {
	return regexp.MustCompile(`/\*imapproxy:.*?\*/`).ReplaceAllString(script, "")
}

const requireVariables = `require ["fileinto", "variables"]; `

func TestToBackendTranslatesEveryMailboxName(t *testing.T) {
	namings := newNamings()
	// An empty expected script stands for a *ComputedNameError.
	for _, c := range []struct{ client, backend, script, expected string }{
		{"classic client", "dovecot", `FileInto :flags ["INBOX.a"] :copy "INBOX.Bills.\"1\"";`, `FileInto :flags ["INBOX.a"] :copy "Bills/\"1\"";`},
		{"classic client", "dovecot", `if anyof(not mailboxexists ["INBOX.a", "user.bob.b"], metadata :is "INBOX.c" "INBOX.d" ["INBOX.e"]) { keep; }`,
			`if anyof(not mailboxexists ["a", "user/bob/b"], metadata :is "c" "INBOX.d" ["INBOX.e"]) { keep; }`},
		{"classic client", "dovecot", `vacation :days 1 :fcc "INBOX.Sent" "INBOX.a"; if specialuse_exists "INBOX.b" {}`, `vacation :days 1 :fcc "Sent" "INBOX.a"; if specialuse_exists "INBOX.b" {}`},
		{"classic client", "dovecot", "# fileinto \"INBOX.a\";\n/* fileinto \"INBOX.a\"; */ reject text:\nfileinto \"INBOX.a\";\n.\n; fileinto \"inbox\";",
			"# fileinto \"INBOX.a\";\n/* fileinto \"INBOX.a\"; */ reject text:\nfileinto \"INBOX.a\";\n.\n; fileinto \"inbox\";"},
		{"client", "dovecot", `fileinto "Beh&APY-rden"; fileinto "R&D";`, `fileinto "Behörden"; fileinto "R&D";`},
		{"client", "cyrus", `fileinto "Behörden"; fileinto "R&D";`, `fileinto "Beh&APY-rden"; fileinto "R&-D";`},
		{"client", "utf-8 cyrus", `fileinto "Beh&APY-rden";`, `fileinto "Behörden";`},
		{"client", "outbox", `fileinto "Shared Folders/v1.2"; fileinto "Work";`, `fileinto "imapproxy-outbox/shared/v1=2E2"; fileinto "Work";`},
		{"client", "classic cyrus", requireVariables + `fileinto "Lists/${1}";`, requireVariables + `fileinto "INBOX.Lists.${1}";`},
		{"classic client", "dovecot", requireVariables + `set "f" "INBOX.a.b"; fileinto "${F}";`, requireVariables + `set "f" "a/b"; fileinto "${F}";`},
		{"classic client", "dovecot", requireVariables + `set "f" "a.b"; fileinto "INBOX.${f}";`, ""},
		{"classic client", "dovecot", requireVariables + `fileinto "${1}";`, ""},
	} {
		translator := Translator{namings[c.client], namings[c.backend]}
		stored, err := translator.ToBackend(c.script)
		if (err != nil) != (c.expected == "") || err == nil && stripAnnotations(stored) != c.expected {
			t.Errorf("%s on %s is %s (%v), expected %s", c.script, c.backend, stored, err, c.expected)
		}
		if restored := translator.ToClient(stored); restored != c.script {
			t.Errorf("%s is restored as %s", c.script, restored)
		}
	}
}

func TestToOtherBackendKeepsTheMeaningOrFails(t *testing.T) {
	namings := newNamings()
	for _, c := range []struct{ source, destination, script, expected string }{
		{"cyrus", "dovecot", `fileinto "Beh&APY-rden";`, `fileinto "Behörden";`},
		{"dovecot", "classic cyrus", `fileinto "Behörden/a"; fileinto "shared/news";`, `fileinto "INBOX.Beh&APY-rden.a"; fileinto "news";`},
		{"outbox", "dovecot", `fileinto "imapproxy-outbox/user/bob/a";`, `fileinto "user/bob/a";`},
		{"cyrus", "dovecot", requireVariables + `fileinto "Lists/${1}";`, requireVariables + `fileinto "Lists/${1}";`},
		{"cyrus", "dovecot", requireVariables + `set "f" "Beh&APY-rden"; fileinto "Lists/${f}";`, ""},
		{"classic cyrus", "dovecot", requireVariables + `fileinto "INBOX.${1}";`, ""},
	} {
		source, destination := Translator{namings["client"], namings[c.source]}, Translator{namings["client"], namings[c.destination]}
		moved, err := source.ToOtherBackend(c.script, destination.Backend)
		if (err != nil) != (c.expected == "") || err == nil && stripAnnotations(moved) != c.expected {
			t.Errorf("%s on %s is %s (%v), expected %s", c.script, c.destination, moved, err, c.expected)
		}
		if before, after := source.ToClient(c.script), destination.ToClient(moved); before != after {
			t.Errorf("the client's %s has become %s", before, after)
		}
	}
}

func TestANameEditedOnTheBackendOverridesItsAnnotation(t *testing.T) {
	translator := Translator{newNamings()["classic client"], newNamings()["dovecot"]}
	stored, _ := translator.ToBackend(`fileinto "INBOX.Old";`)
	if restored := translator.ToClient(strings.Replace(stored, "Old", "New", 1)); stripAnnotations(restored) != `fileinto "INBOX.New";` {
		t.Errorf("got %s", restored)
	}
}

func TestSelectInUseFollowsIncludes(t *testing.T) {
	scripts := []Script{{"unused", "", false}, {"inner", `include "main"; include "missing";`, false}, {"main", `include :personal "inner";`, true}}
	if used := SelectInUse(scripts); !slices.Equal(used, []Script{scripts[2], scripts[1]}) {
		t.Errorf("got %v", used)
	}
}

// FuzzTranslation checks that a client gets its script back after it was stored, and after a move.
func FuzzTranslation(f *testing.F) {
	f.Add(`require ["variables"]; set "f" "INBOX.a"; fileinto :create "${f}"; if mailboxexists ["a.b", "Beh&APY-rden"] { fileinto "user.bob.${1}"; }`)
	f.Add(`fileinto "a"` + formatAnnotation(`"a"`, `"b"`) + "; vacation :fcc \"ü\\\"\" text:\r\n.\r\n; /* \"")
	namings := newNamings()
	f.Fuzz(func(t *testing.T, script string) {
		for _, names := range [][3]string{{"classic client", "outbox", "cyrus"}, {"client", "classic cyrus", "dovecot"}} {
			source, destination := Translator{namings[names[0]], namings[names[1]]}, Translator{namings[names[0]], namings[names[2]]}
			stored, _ := source.ToBackend(script)
			moved, _ := source.ToOtherBackend(stored, destination.Backend)
			if source.ToClient(stored) != script || destination.ToClient(moved) != script {
				t.Errorf("%q is stored as %q and moved as %q, which are restored as %q and %q", script, stored, moved, source.ToClient(stored), destination.ToClient(moved))
			}
			if strings.Count(stored, "\n") > strings.Count(script, "\n") {
				t.Errorf("%q has more lines than %q", stored, script)
			}
		}
	})
}
