package listing

import (
	"slices"
	"strings"
	"testing"
)

func TestPatternsAreJoinedOnlyInAnExtendedList(t *testing.T) {
	t.Parallel()
	view := annView()
	for _, test := range []struct {
		name, capability string
		request          Request
		expected         []string
	}{
		{"joined", "LIST-EXTENDED", Request{JoinsPatterns: true}, []string{`LIST "" ("a*" "b*") RETURN (CHILDREN)`}},
		{"not requested", "LIST-EXTENDED", Request{}, []string{`LIST "" "a*"`, `LIST "" "b*"`}},
		{"no extension", "", Request{JoinsPatterns: true}, []string{`LIST "" "a*"`, `LIST "" "b*"`}},
		{"RLIST", "LIST-EXTENDED", Request{JoinsPatterns: true, Remote: true}, []string{`RLIST "" "a*"`, `RLIST "" "b*"`}},
	} {
		test.request.Content, test.request.Scopes = Mailboxes, slices.Concat(view.Scopes("a/*"), view.Scopes("b/*"))
		var actual []string
		for _, command := range test.request.FormatCommands(view, func(name string) bool { return strings.EqualFold(name, test.capability) }) {
			actual = append(actual, string(command))
		}
		if !slices.Equal(actual, test.expected) {
			t.Errorf("%s: got %q, expected %q", test.name, actual, test.expected)
		}
	}
}
