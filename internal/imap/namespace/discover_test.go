package namespace_test

import (
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/imapproxy/imapproxy/imapurl"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/namespace/namespacetest"
)

// drawAnnouncement draws a NAMESPACE response with up to three namespaces of each class, in any order.
func drawAnnouncement(t *rapid.T) (spaces []namespace.Space) {
	levels := rapid.Permutation([]string{"", "INBOX", "Old", "Old", "#mh", "user", "shared", "a", "&AOk-", "~"}).Draw(t, "levels")
	for _, class := range []namespace.Class{namespace.Personal, namespace.OtherUsers, namespace.SharedMail} {
		for range rapid.IntRange(0, 3).Draw(t, "count") {
			level, delimiter := levels[0], rapid.SampledFrom([]string{"/", "."}).Draw(t, "delimiter")
			s := namespace.Space{Class: class, Prefix: level + delimiter, Delimiter: delimiter}
			if levels = levels[1:]; level == "" || level == "~" && class == namespace.OtherUsers {
				s.Prefix = level
			}
			isReserved := level == "INBOX" && class != namespace.Personal || level == "" && class == namespace.OtherUsers
			if !isReserved && !slices.ContainsFunc(spaces, func(other namespace.Space) bool { return other.Prefix == s.Prefix }) {
				spaces = append(spaces, s)
			}
		}
	}
	return spaces
}

// drawMailboxes draws the wire names of mailboxes on a server with these namespaces.
func drawMailboxes(t *rapid.T, spaces []namespace.Space) map[string]namespace.Space {
	words := []string{"x", "Old", "Old=", "#mh", "user", "shared", "a", "&AOk-", "Unprefixed", "R&-D", "a b"}
	// A server reads a name in the namespace with the longest prefix, and a prefix is no mailbox.
	isShadowed := func(name string, own namespace.Space) bool {
		return slices.ContainsFunc(spaces, func(s namespace.Space) bool {
			return len(s.Prefix) > len(own.Prefix) && strings.HasPrefix(name+s.Delimiter, s.Prefix)
		})
	}
	mailboxes := map[string]namespace.Space{"INBOX": {Class: namespace.Personal}}
	for _, s := range spaces {
		for range 4 {
			path := strings.Join(rapid.SliceOfN(rapid.SampledFrom(words), 1, 3).Draw(t, "path"), s.Delimiter)
			name := s.Prefix + path
			if s.Class == namespace.OtherUsers {
				name = s.Prefix + "bob" + s.Delimiter + path
			}
			// Bob has the same namespaces, so he cannot have created a name that one of them shadows.
			if !isShadowed(name, s) && (s.Class != namespace.OtherUsers || !isShadowed(path, namespace.Space{})) {
				mailboxes[name] = s
			}
		}
	}
	return mailboxes
}

func TestEveryMailboxOfAnyBackendLayoutHasOneNameAndAWorkingReferral(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		spaces, viewer := drawAnnouncement(t), namespace.Viewer{User: "ann"}
		backend, client := namespace.BackendView(namespace.DiscoverLayout(spaces), viewer, false), namespacetest.ClientView(t, viewer)
		owners := map[namespace.Class]string{namespace.Personal: "ann", namespace.OtherUsers: "bob"}
		stored := map[namespace.Name]string{}
		for mailbox, space := range drawMailboxes(t, spaces) {
			name, err := backend.Parse(mailbox)
			if err != nil || name.Owner() != owners[space.Class] || stored[name] != "" {
				t.Fatalf("%q in %+v has the canonical name %s, %v; that of %q is the same", mailbox, space, name, err, stored[name])
			}
			stored[name] = mailbox
			if shown, ok := client.Encode(name); ok {
				name, _ = client.Parse(shown)
			} else if client.Has(space.Class) {
				t.Fatalf("%q has no name for the client", mailbox)
			}
			text, _ := backend.Text(name)
			url, err := imapurl.Parse((&imapurl.URL{Host: "example.org", Mailbox: text}).String())
			if relayed, _ := backend.Encode(name); err != nil || relayed != mailbox || url.MailboxUTF7() != mailbox {
				t.Fatalf("%q is relayed as %q, and referred to as %v, %v", mailbox, relayed, url, err)
			}
			// A server may list a further namespace only for a pattern that starts with its prefix.
			isPrimary := mailbox == "INBOX" || space.Class == namespace.OtherUsers || backend.EncodeText(backend.Spaces(space.Class)[0].Prefix) == space.Prefix
			for _, root := range []namespace.Name{name.Root(), name} {
				patterns := backend.Patterns([]namespace.Scope{{Root: root}})
				if !slices.ContainsFunc(patterns, func(pattern string) bool {
					head, wild := strings.CutSuffix(pattern, "*")
					return pattern == mailbox || wild && strings.HasPrefix(mailbox, head) && (isPrimary || strings.HasPrefix(head, space.Prefix))
				}) {
					t.Fatalf("no pattern of %q lists %q in the scope %s", patterns, mailbox, root)
				}
			}
		}
		for range 10 {
			name := namespacetest.Name(t)
			if mailbox, ok := backend.Encode(name); ok {
				if back, err := backend.Parse(mailbox); err != nil || back != name {
					t.Fatalf("%s is a second name for %q, which is %s, %v", name, mailbox, back, err)
				}
			}
		}
	})
}

func TestNewMailboxesGoToThePersonalNamespaceThatContainsInbox(t *testing.T) {
	t.Parallel()
	for _, test := range []struct{ prefixes, expected string }{
		{"Old.,INBOX.", "INBOX.Sent"}, {"INBOX.,Old.", "INBOX.Sent"}, {"#mh.,", "Sent"}, {"INBOX.,", "INBOX.Sent"}, {"Mail.,Old.", "Mail.Sent"},
	} {
		var spaces []namespace.Space
		for prefix := range strings.SplitSeq(test.prefixes, ",") {
			spaces = append(spaces, namespace.Space{Class: namespace.Personal, Prefix: prefix, Delimiter: "."})
		}
		view := namespace.BackendView(namespace.DiscoverLayout(spaces), namespace.Viewer{User: "ann"}, false)
		if actual, _ := view.Encode(namespace.Inbox("ann").Child("Sent")); actual != test.expected {
			t.Errorf("with the prefixes %q, Sent is %q, expected %q", test.prefixes, actual, test.expected)
		}
	}
}

func TestCheckAnnouncementAppliesRFC2342(t *testing.T) {
	t.Parallel()
	personal := func(prefix, root, extension string) namespace.Layout {
		return namespace.Layout{Spaces: []namespace.Space{{Class: namespace.Personal, Prefix: prefix, Root: root, Extensions: map[string][]string{extension: {"A"}}}}}
	}
	for _, test := range []struct {
		layout   namespace.Layout
		expected string
	}{
		{namespace.Layout{}, ""},
		{namespace.Layout{Style: "classic", Delimiter: "."}, ""},
		{personal("", "", "x-param"), ""},
		{personal("INBOX/", "", "TRANSLATION"), ""},
		{personal("", "", "PARAM"), "extensions"},
		{personal("Mail/", "", "X-A"), "spaces"},
		{personal("", "~/mh", "X-A"), "spaces"},
		{namespace.Layout{Spaces: []namespace.Space{{Class: namespace.SharedMail}}}, "spaces"},
	} {
		err := test.layout.CheckAnnouncement(true)
		if test.layout.Check() != nil || (err == nil) != (test.expected == "") || err != nil && !strings.HasPrefix(err.Error(), test.expected+": ") {
			t.Errorf("%+v: got %v, expected an error for %q", test.layout, err, test.expected)
		}
	}
}
