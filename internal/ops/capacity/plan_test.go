package capacity

import (
	"fmt"
	"slices"
	"testing"
)

func TestPlanMovesBalancesByWeight(t *testing.T) {
	for name, test := range map[string]struct {
		weights   []float64
		sizes     [][]int64
		expected  []int64
		moveCount int
	}{
		"one large user, not many small": {[]float64{1, 1}, [][]int64{{40, 10, 10, 10, 10}, {}}, []int64{40, 40}, 1},
		"weights":                        {[]float64{1, 3}, [][]int64{{10, 10, 10, 10}, {}}, []int64{10, 30}, 3},
		"within the tolerance":           {[]float64{1, 1}, [][]int64{{100, 1, 1}, {98}}, []int64{102, 98}, 0},
		"a single user stays":            {[]float64{1, 1}, [][]int64{{100}, {}}, []int64{100, 0}, 0},
		"an indivisible fullest node":    {[]float64{1, 1, 1}, [][]int64{{100}, {40, 40}, {}}, []int64{100, 40, 40}, 1},
		"no mail":                        {[]float64{1, 1}, [][]int64{{}, {}}, []int64{0, 0}, 0},
	} {
		var nodes []*node
		for i, sizes := range test.sizes {
			n := &node{name: fmt.Sprint(i), weight: test.weights[i]}
			for j, size := range sizes {
				n.bytes, n.users = n.bytes+size, append(n.users, userSize{fmt.Sprint(i, j), size})
			}
			nodes = append(nodes, n)
		}
		moves := planMoves(nodes)
		var got []int64
		for _, n := range nodes {
			got = append(got, n.bytes)
		}
		if !slices.Equal(got, test.expected) || len(moves) != test.moveCount {
			t.Errorf("%s: got %v after %d moves, expected %v after %d", name, got, len(moves), test.expected, test.moveCount)
		}
	}
}
