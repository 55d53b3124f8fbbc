package listing

import (
	"encoding/binary"
	"math/bits"
	"slices"
	"strings"
)

// minPackedSort is the number of nodes from which sorting integers repays making them.
const minPackedSort = 32

func compareText(a, b *node) int { return strings.Compare(a.text, b.text) }

// sortByText returns nodes in the order of their text, and may reuse the slice.
//
// Siblings share a long prefix, which each comparison of strings would read again. So it sorts
// integers that hold the bytes after that prefix and the node's index, and compares strings only for ties.
func sortByText(nodes []*node) []*node {
	if len(nodes) < minPackedSort {
		slices.SortFunc(nodes, compareText)
		return nodes
	}
	prefix := nodes[0].text
	for _, n := range nodes {
		for !strings.HasPrefix(n.text, prefix) {
			prefix = prefix[:len(prefix)-1]
		}
	}
	indexBits, keys := bits.Len(uint(len(nodes))), make([]uint64, len(nodes))
	for i, n := range nodes {
		var start [8]byte
		copy(start[:], n.text[len(prefix):])
		keys[i] = binary.BigEndian.Uint64(start[:])>>indexBits<<indexBits | uint64(i)
	}
	slices.Sort(keys)
	sorted, tieStart := make([]*node, len(nodes)), 0
	for i, key := range keys {
		sorted[i] = nodes[key&(1<<indexBits-1)]
		if i+1 == len(keys) || keys[i+1]>>indexBits != key>>indexBits {
			if tieStart < i {
				slices.SortFunc(sorted[tieStart:i+1], compareText)
			}
			tieStart = i + 1
		}
	}
	return sorted
}
