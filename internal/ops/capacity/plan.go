package capacity

import (
	"cmp"
	"math"
	"slices"
)

// tolerance is the fraction by which a backend may differ from its share without causing a move.
const tolerance = 0.05

// A userSize is a user who can be moved.
type userSize struct {
	user  string
	bytes int64
}

// A node is one backend in a plan.
type node struct {
	name   string
	weight float64
	bytes  int64
	users  []userSize
}

func (n *node) getLevel() float64 { return float64(n.bytes) / n.weight }

// A plannedMove takes a user from one node to another.
type plannedMove struct {
	userSize
	from, to string
}

// planMoves updates nodes, and returns the moves that balance them. Each move takes from the fullest node to the
// emptiest the user whose size is closest to the excess, so few are needed. No user moves twice.
func planMoves(nodes []*node) (moves []plannedMove) {
	var totalBytes, totalWeight float64
	for _, n := range nodes {
		totalBytes, totalWeight = totalBytes+float64(n.bytes), totalWeight+n.weight
		slices.SortFunc(n.users, func(a, b userSize) int { return cmp.Or(cmp.Compare(a.bytes, b.bytes), cmp.Compare(a.user, b.user)) })
	}
	target := totalBytes / totalWeight
	compareLevels := func(a, b *node) int { return cmp.Compare(a.getLevel(), b.getLevel()) }
	for sources := slices.Clone(nodes); len(sources) > 0; {
		from, to := slices.MaxFunc(sources, compareLevels), slices.MinFunc(nodes, compareLevels)
		if from.getLevel() <= target || from.getLevel() <= target*(1+tolerance) && to.getLevel() >= target*(1-tolerance) {
			break
		}
		// A move of ideal bytes would make both levels equal. One of twice that gains nothing.
		ideal := (from.getLevel() - to.getLevel()) / (1/from.weight + 1/to.weight)
		index := findClosest(from.users, min(ideal, (from.getLevel()-target)*from.weight))
		if index > 0 && float64(from.users[index].bytes) >= 2*ideal*(1-tolerance) {
			index--
		}
		if index < 0 || float64(from.users[index].bytes) >= 2*ideal*(1-tolerance) {
			sources = slices.DeleteFunc(sources, func(n *node) bool { return n == from })
			continue
		}
		chosen := from.users[index]
		from.users, from.bytes, to.bytes = slices.Delete(from.users, index, index+1), from.bytes-chosen.bytes, to.bytes+chosen.bytes
		moves = append(moves, plannedMove{chosen, from.name, to.name})
	}
	return moves
}

// findClosest returns the index in sorted of the size that is closest to bytes, or -1 if sorted is empty.
func findClosest(sorted []userSize, bytes float64) int {
	index, _ := slices.BinarySearchFunc(sorted, bytes, func(u userSize, bytes float64) int { return cmp.Compare(float64(u.bytes), bytes) })
	if index == len(sorted) || index > 0 && math.Abs(float64(sorted[index-1].bytes)-bytes) <= float64(sorted[index].bytes)-bytes {
		index--
	}
	return index
}
