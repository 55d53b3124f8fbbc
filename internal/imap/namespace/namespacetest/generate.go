// Package namespacetest draws views, names and patterns for property tests. It
// favours the words and characters that mean something in some view.
package namespacetest

import (
	"flag"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
)

// Main runs a package's tests with a fixed seed, unless flags give another.
func Main(m *testing.M) {
	_ = flag.Set("rapid.seed", "2342")
	_ = flag.Set("rapid.checks", "1000")
	_ = flag.Set("rapid.nofailfile", "true")
	m.Run()
}

func layouts() []namespace.Layout {
	const personal, others, shared = namespace.Personal, namespace.OtherUsers, namespace.SharedMail
	return []namespace.Layout{
		{},
		{Delimiter: "."},
		{Style: "classic"},
		{Style: "classic", Delimiter: "."},
		{OtherUsers: "user", Shared: "shared"},
		{Style: "classic", Delimiter: ".", Shared: "shared"},
		{OtherUsers: "é", Shared: "a/b", QualifyUsers: true},
		{Disable: []namespace.Class{others}},
		{Style: "classic", Disable: []namespace.Class{shared}},
		{ExplicitInbox: true, Spaces: []namespace.Space{
			{Class: personal},
			{Class: personal, Prefix: "#mh/", Root: "~/mh"},
			{Class: others, Prefix: "~"},
			{Class: shared, Prefix: "shared/"},
			{Class: shared, Prefix: "#news.", Delimiter: ".", Root: "shared/a"},
		}},
	}
}

// Viewer draws a user, an administrator or an anonymous user.
func Viewer(t *rapid.T) namespace.Viewer {
	return rapid.SampledFrom([]namespace.Viewer{
		{User: "ann"}, {User: "ann", DefaultDomain: "example.net"}, {User: "ann@example.org"}, {User: "ann", UTF8: true},
		{User: "ann", Admin: true}, {User: "ann@example.org", Admin: true}, {},
	}).Draw(t, "viewer")
}

// ClientView draws a view toward a client.
func ClientView(t *rapid.T, viewer namespace.Viewer) *namespace.View {
	layout := rapid.SampledFrom(layouts()).Draw(t, "client layout")
	return namespace.ClientView(&layout, viewer)
}

// BackendView draws a view toward a server in which every class is on.
func BackendView(t *rapid.T, viewer namespace.Viewer) *namespace.View {
	layout, cyrus := rapid.SampledFrom(layouts()).Draw(t, "backend layout"), rapid.Bool().Draw(t, "cyrus")
	if layout.Disable, viewer.UTF8 = nil, false; viewer.Admin { // Only Cyrus has administrators.
		layout, cyrus = namespace.Layout{Style: "classic", Delimiter: layout.Delimiter, QualifyUsers: layout.QualifyUsers}, true
	}
	return namespace.BackendView(&layout, viewer, cyrus)
}

func words() []string {
	return []string{
		"a", "b", "INBOX", "inbox", "Alt Folders", "Other Users", "Shared Folders", "user", "shared", "ann", "ann2", "bob", "mh", "#mh", "#news", "é",
		"a.b", "a^b", "a/b", "a=2Fb", "a=3D2Fb", "a=5Eb", "a@example.org", "a=40b", "a&b", "~bob", `\Sent`, "a!b", "\uFFFDa=26b", "\uFFFD\uFFFDa=26b",
	}
}

// Name draws a mailbox of any owner and domain.
func Name(t *rapid.T) namespace.Name {
	segments := rapid.SliceOfN(rapid.OneOf(rapid.SampledFrom(words()[:5]), rapid.SampledFrom(words())), 0, 3).Draw(t, "segments")
	domain := rapid.SampledFrom([]string{"", "", "example.org"}).Draw(t, "domain")
	owner := rapid.SampledFrom([]string{"ann", "ann", "", "ann2", "bob", "mc.coy"}).Draw(t, "owner")
	if owner == "" {
		return namespace.Shared(domain).Child(rapid.SampledFrom(words()).Draw(t, "top")).Child(segments...)
	}
	return namespace.Inbox(owner).InDomain(domain).Child(segments...)
}

// Pattern draws a LIST pattern, most often one that is close to some of the given names.
func Pattern(t *rapid.T, names []string) string {
	if len(names) == 0 || rapid.IntRange(0, 3).Draw(t, "kind") == 3 {
		pieces := append([]string{"*", "%", "/", ".", "%/", "%."}, words()...)
		return strings.Join(rapid.SliceOfN(rapid.SampledFrom(pieces), 1, 4).Draw(t, "pieces"), "")
	}
	pattern := []rune(rapid.SampledFrom(names).Draw(t, "near"))
	for range rapid.IntRange(0, 2).Draw(t, "edits") {
		from := rapid.IntRange(min(1, len(pattern)), len(pattern)).Draw(t, "from")
		to := rapid.SampledFrom([]int{len(pattern), from, (from + len(pattern)) / 2}).Draw(t, "to")
		pattern = []rune(string(pattern[:from]) + rapid.SampledFrom([]string{"%", "*", ""}).Draw(t, "wildcard") + string(pattern[to:]))
	}
	return string(pattern)
}
