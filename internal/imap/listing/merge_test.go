package listing

import (
	"fmt"
	"iter"
	"maps"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/namespace/namespacetest"
)

func TestMain(m *testing.M) { namespacetest.Main(m) }

// oneServer answers LIST from the whole of its names, in the plainest way.
func oneServer(view *namespace.View, texts []string, pattern string) []string {
	rows := map[string]string{}
	for _, text := range texts {
		rows[text] = `\HasNoChildren`
	}
	for _, text := range texts {
		for parent, ok := view.ParentText(text); ok; parent, ok = view.ParentText(parent) {
			if rows[parent] = `\HasChildren`; !slices.Contains(texts, parent) {
				rows[parent] = `\Noselect \HasChildren`
			}
		}
	}
	var lines []string
	for text, attributes := range rows {
		path, _ := view.CutDomain(text)
		if naiveMatch(view.FoldInbox(pattern), text, view.Delimiter(text), len(path)) ||
			text == "INBOX" && naiveMatch(strings.ToUpper(pattern), text, 0, 0) {
			lines = append(lines, text+" "+attributes)
		}
	}
	return slices.Sorted(slices.Values(lines))
}

// ask does what the proxy does to one backend, which holds some names.
func ask(t *rapid.T, backend *namespace.View, held []namespace.Name, scopes []namespace.Scope) (rows []Row) {
	for _, pattern := range backend.Patterns(scopes) {
		for _, name := range held {
			encoded, ok := backend.Encode(name)
			if !ok || !naiveMatch(pattern, encoded, 0, 0) {
				continue
			}
			parsed, err := backend.Parse(encoded)
			if err != nil {
				t.Fatalf("%q: %v", encoded, err)
			}
			rows = append(rows, Row{Name: parsed})
		}
	}
	return rows
}

func lines(entries iter.Seq[Entry]) (lines []string) {
	for e := range entries {
		line := strings.Join(append([]string{e.Text}, e.Attributes...), " ")
		if e.SubscribedBelow {
			line += " CHILDINFO"
		}
		lines = append(lines, line)
	}
	return lines
}

func TestMergedListingEqualsOneServers(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		viewer := namespacetest.Viewer(t)
		client := namespacetest.ClientView(t, viewer)
		var (
			held  [3][]namespace.Name
			views = [3]*namespace.View{namespacetest.BackendView(t, viewer), namespacetest.BackendView(t, viewer), namespacetest.BackendView(t, viewer)}
			texts []string
		)
		for range 12 {
			name := namespacetest.Name(t)
			if text, ok := client.Text(name); ok {
				at := rapid.IntRange(0, 2).Draw(t, "backend")
				if _, shown := views[at].Text(name); !shown && name.Domain() != namespace.Inbox(viewer.User).Domain() {
					continue // Cyrus keeps domains apart.
				}
				held[at], texts = append(held[at], name), append(texts, text)
			}
		}
		pattern := namespacetest.Pattern(t, texts)
		scopes := client.Scopes(pattern)
		region := NewRegion(scopes, viewer)
		head, _ := client.PatternHead(pattern)
		var rows []Row
		for at, names := range held {
			rows = append(rows, ask(t, views[at], names, scopes)...)
		}
		// Any mailbox, or a level above it, may be the root of a route that is passed over.
		rows = slices.DeleteFunc(rows, func(row Row) bool {
			for n, ok := row.Name, true; ok; n, ok = n.Parent() {
				below := slices.ContainsFunc(scopes, func(s namespace.Scope) bool { return s.Root.Contains(n) && s.Root != n })
				if below && !client.MayReach(head, n) {
					return true
				}
			}
			return !region.Contains(row.Name)
		})
		got := slices.Sorted(slices.Values(lines(Merge(client, &Query{Patterns: []string{pattern}}, rows))))
		if expected := oneServer(client, texts, pattern); !slices.Equal(got, expected) {
			t.Fatalf("%q of %q:\n got %q\nwant %q\nscopes %q", pattern, texts, got, expected, fmt.Sprint(scopes))
		}
	})
}

func TestNarrowedScopesListEveryMatch(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		viewer := namespacetest.Viewer(t)
		client, backend := namespacetest.ClientView(t, viewer), namespacetest.BackendView(t, viewer)
		name := namespacetest.Name(t)
		text, isVisible := client.Text(name)
		stored, isStored := backend.Text(name)
		if !isVisible || !isStored {
			return
		}
		pattern := namespacetest.Pattern(t, []string{text})
		characters, delimiter := []rune(text), string(client.Delimiter(text))
		switch start := rapid.IntRange(0, len(characters)).Draw(t, "start"); rapid.SampledFrom([]string{"infix", "levels", "any"}).Draw(t, "shape") {
		case "infix":
			pattern = "*" + string(characters[start:rapid.IntRange(start, len(characters)).Draw(t, "end")]) + "*"
		case "levels":
			pattern = string(characters[:start]) + "%" + strings.Repeat(delimiter+"%", strings.Count(string(characters[start:]), delimiter))
		}
		if !slices.Contains(oneServer(client, []string{text}, pattern), text+` \HasNoChildren`) {
			return
		}
		scopes := client.Scopes(pattern)
		if !NewRegion(scopes, viewer).Contains(name) {
			return // The view hides other users from this pattern.
		}
		for i := range scopes {
			scopes[i], _ = client.Narrow(scopes[i], pattern)
		}
		if !NewRegion(scopes, viewer).Contains(name) {
			t.Fatalf("%q matches %q, which is outside %+v", pattern, text, scopes)
		}
		encoded, patterns := backend.EncodeText(stored), backend.Patterns(scopes)
		if !slices.ContainsFunc(patterns, func(p string) bool { return naiveMatch(p, encoded, backend.Delimiter(stored), len(encoded)) }) {
			t.Fatalf("%q matches %q, but none of %q matches %q", pattern, text, patterns, encoded)
		}
	})
}

func TestAPatternThatStartsWithTheTopOfANamespaceMatchesPersonalMailboxes(t *testing.T) {
	t.Parallel()
	view, name := annView(), namespace.Inbox("ann")
	top, _ := view.Text(namespace.Shared("").Child("x"))
	top = strings.TrimSuffix(top, "/x")
	for _, pattern := range []string{top + "*", top + "%"} {
		if scopes := view.Scopes(pattern); !NewRegion(scopes, view.Viewer()).Contains(name.Child(top + " photos")) {
			t.Errorf("%q has the scopes %+v, which lack %q", pattern, scopes, top+" photos")
		}
	}
}

func annView() *namespace.View {
	return namespace.ClientView(&namespace.Layout{}, namespace.Viewer{User: "ann"})
}

func annRow(path string, attributes ...string) Row {
	return Row{Name: namespace.Inbox("ann").Child(strings.Split(path, "/")...), Attributes: attributes}
}

func TestSelectionOptions(t *testing.T) {
	t.Parallel()
	rows := []Row{
		annRow("a-z"), annRow("a/b"), annRow("Sent", `\Sent`, `\HasChildren`), {Name: namespace.Inbox("ann")},
		annRow("elsewhere", `\Noselect`, `\HasChildren`), {Name: namespace.Inbox("bob"), Attributes: []string{`\Noselect`}},
		{Name: annRow("a/b").Name, Subscription: true}, {Name: annRow("gone").Name, Subscription: true},
	}
	for _, c := range []struct {
		pattern  string
		query    Query
		expected string
	}{
		{"*", Query{}, `INBOX \HasNoChildren, Sent \HasNoChildren \Sent, a \Noselect \HasChildren, a/b \HasNoChildren, a-z \HasNoChildren`},
		{"inb%", Query{}, `INBOX \HasNoChildren`},
		{"*", Query{LSUB: true}, `a/b, gone`},
		{"*a", Query{LSUB: true}, ``},
		{"%", Query{LSUB: true}, `a \Noselect, gone`},
		{"*", Query{Extended: true, SelectSpecialUse: true}, `Sent \HasNoChildren \Sent`},
		{"%", Query{Extended: true, SelectSubscribed: true}, `gone \NonExistent \Subscribed \HasNoChildren`},
		{"a", Query{Extended: true, SelectSubscribed: true, RecursiveMatch: true}, `a \NonExistent \HasChildren CHILDINFO`},
		{"a/%", Query{Extended: true, ReturnSubscribed: true}, `a/b \Subscribed \HasNoChildren`},
	} {
		c.query.Patterns = []string{c.pattern}
		if got := strings.Join(lines(Merge(annView(), &c.query, rows)), ", "); got != c.expected {
			t.Errorf("%+v:\n got %s\nwant %s", c.query, got, c.expected)
		}
	}
}

// BenchmarkMerge reads, merges and encodes a listing. Its time for a mailbox
// should hardly depend on how many there are.
func BenchmarkMerge(b *testing.B) {
	backend := namespace.BackendView(&namespace.Layout{Style: "classic", Delimiter: "."}, namespace.Viewer{User: "ann"}, false)
	client, attributes := annView(), []string{`\HasNoChildren`}
	for _, count := range []int{10_000, 100_000} {
		unordered := map[string]bool{}
		for i := range count {
			unordered[fmt.Sprintf("INBOX.Projects %d.Client %d.Folder %d", i%3, i/100, i)] = true
		}
		names := slices.Collect(maps.Keys(unordered))
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				rows := make([]Row, len(names))
				for i, encoded := range names {
					name, _ := backend.Parse(encoded)
					rows[i] = Row{Name: name, Attributes: attributes}
				}
				if entries := slices.Collect(Merge(client, &Query{Patterns: []string{"*"}}, rows)); len(entries) < count {
					b.Fatalf("%d entries", len(entries))
				}
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*count), "ns/mailbox")
		})
	}
}
