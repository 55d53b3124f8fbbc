package namespace_test

import (
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/imapproxy/imapproxy/internal/allocationtest"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/namespace/namespacetest"
)

func TestMain(m *testing.M) { namespacetest.Main(m) }

// As Parse is a function, names that come back also cannot collide.
func TestNamesRoundTripThroughAnyTwoViews(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		viewer := namespacetest.Viewer(t)
		client, backend := namespacetest.ClientView(t, viewer), namespacetest.BackendView(t, viewer)
		for range 10 {
			name := namespacetest.Name(t)
			for _, view := range []*namespace.View{client, backend} {
				encoded, ok := view.Encode(name)
				if back, err := view.Parse(encoded); ok && (err != nil || back != name) {
					t.Fatalf("%s is encoded %q, which reads as %s, %v", name, encoded, back, err)
				}
			}
		}
	})
}

// A view has names for these trees and no others. Package access decides which of them a user may reach.
func TestAViewNamesOnlyTheTreesOfItsViewer(t *testing.T) {
	t.Parallel()
	const users, shared, orgUsers, orgShared = "user", "shared", "user@example.org", "shared@example.org"
	type trees struct{ everywhere, exceptOnCyrus []string }
	expectedTrees := map[namespace.Viewer]trees{
		{}:            {[]string{shared}, nil},
		{User: "ann"}: {[]string{users, shared}, []string{orgUsers}},
		{User: "ann", DefaultDomain: "example.net"}: {[]string{users, shared}, []string{orgUsers}},
		{User: "ann@example.org"}:                   {[]string{orgUsers, orgShared}, nil},
		{User: "ann", Admin: true}:                  {[]string{users, shared, orgUsers, orgShared}, nil},
		{User: "ann@example.org", Admin: true}:      {[]string{orgUsers, orgShared}, nil},
	}
	encodedCounts := map[bool]int{}
	rapid.Check(t, func(t *rapid.T) {
		viewer := namespacetest.Viewer(t)
		key := viewer
		key.UTF8 = false
		for _, view := range []*namespace.View{namespacetest.ClientView(t, viewer), namespacetest.BackendView(t, viewer)} {
			name, tree, class := namespacetest.Name(t), users, namespace.OtherUsers
			if name.Owner() == "" {
				tree, class = shared, namespace.SharedMail
			}
			tree = strings.TrimSuffix(tree+"@"+name.Domain(), "@")
			listed := slices.Contains(expectedTrees[key].everywhere, tree) || !view.IsCyrus() && slices.Contains(expectedTrees[key].exceptOnCyrus, tree)
			isOwn := viewer.User != "" && name.Owner() == viewer.User
			encoded, ok := view.Encode(name)
			if encodedCounts[ok]++; ok != (isOwn || listed && view.Has(class)) {
				t.Fatalf("%s is encoded %q, %v", name, encoded, ok)
			}
		}
	})
	if encodedCounts[true] == 0 || encodedCounts[false] == 0 {
		t.Errorf("expected both outcomes, got %v", encodedCounts)
	}
}

func TestCanonicalNamesRoundTripAsText(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		name := namespacetest.Name(t)
		if back, err := namespace.ParseName(name.String()); err != nil || back != name {
			t.Fatalf("%q reads as %q, %v", name, back, err)
		}
	})
}

// FuzzView checks that whatever a view reads is a mailbox of the viewer's
// domain that it can encode, and that a backend gets its own encoding back.
func FuzzView(f *testing.F) {
	for i, seed := range []string{"inbox/x", "Other Users/Bob@example.org/a", "Alt Folders/INBOX", "user.a^b.=5E", "R&D/&AOk-", "user/a/b@c@d", "&,,0-a=26", "../x"} {
		f.Add(seed, uint8(i*9))
	}
	f.Fuzz(func(t *testing.T, given string, choice uint8) {
		allocationtest.Limit(t, len(given))
		bit := func(n int) bool { return choice>>n&1 == 1 }
		pick := func(n int, no, yes string) string { return map[bool]string{false: no, true: yes}[bit(n)] }
		layout := &namespace.Layout{Style: pick(0, "alternate", "classic"), Delimiter: pick(1, "/", ".")}
		viewer := namespace.Viewer{User: pick(2, "ann", "ann@example.org"), Admin: bit(3)}
		view := namespace.ClientView(layout, viewer)
		if bit(4) {
			view = namespace.BackendView(layout, viewer, bit(5))
			if text, _ := view.DecodeText(given); view.EncodeText(text) != given {
				t.Fatalf("%q decodes to %q, which encodes to %q", given, text, view.EncodeText(text))
			}
		}
		view.Patterns(view.Scopes(given))
		name, err := view.Parse(given)
		if err != nil {
			return
		}
		if bit(2) && name.Domain() != "example.org" || strings.Contains(name.String()+"/", "/../") {
			t.Fatalf("%q reads as %s", given, name)
		}
		encoded, _ := view.Encode(name)
		if back, err := view.Parse(encoded); err != nil || back != name {
			t.Fatalf("%q reads as %s, which is encoded %q, which reads as %s, %v", given, name, encoded, back, err)
		}
	})
}

func FuzzParseName(f *testing.F) {
	for _, seed := range []string{"user/alice/a=2Fb", "shared@example.org/x", "example.com!user.mc^coy", "user.alice.Drafts"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		allocationtest.Limit(t, len(text))
		name, err := namespace.ParseName(text)
		if back, backErr := namespace.ParseName(name.String()); err == nil && (backErr != nil || back != name) {
			t.Fatalf("%q reads as %q, which reads as %q, %v", text, name, back, backErr)
		}
	})
}
