package listing

import (
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestSortByTextEqualsSortingStrings(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		texts := rapid.SliceOfN(rapid.StringMatching(`Work/(|long common start)[ab\x{e9} ]{0,10}`), minPackedSort-1, 200).Draw(t, "texts")
		var nodes []*node
		for _, text := range texts {
			nodes = append(nodes, &node{text: text})
		}
		slices.Sort(texts)
		if !slices.EqualFunc(sortByText(nodes), texts, func(n *node, text string) bool { return n.text == text }) {
			t.Fatalf("expected the order %q", texts)
		}
	})
}
