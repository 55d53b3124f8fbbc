package session

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestUIDListMatchesSlice(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var (
		list     uidList
		expected []uint32
		maxCount int
	)
	for uid := range uint32(5000) {
		if len(expected) == 0 || random.IntN(100) >= len(expected) {
			list.append(uid)
			expected = append(expected, uid)
		} else {
			index := random.IntN(len(expected))
			list.remove(index)
			expected = slices.Delete(expected, index, index+1)
		}
		got := make([]uint32, list.len())
		for i := range got {
			got[i] = list.get(i)
		}
		if maxCount = max(maxCount, len(expected)); !slices.Equal(got, expected) || len(list.values) > 2*maxCount {
			t.Fatalf("step %d: got %v in %d values, expected %v", uid, got, len(list.values), expected)
		}
	}
}

func TestRunOfExpungesCopiesLinearNumberOfUIDs(t *testing.T) {
	const messageCount = 1000
	for name, getIndex := range map[string]func(step int) int{
		"all, ascending":          func(int) int { return 0 },
		"every other, ascending":  func(step int) int { return step },
		"every other, descending": func(step int) int { return messageCount - 1 - 2*step },
	} {
		var list uidList
		for uid := range uint32(messageCount) {
			list.append(uid)
		}
		copiedCount := 0
		for step := range messageCount / 2 {
			before := slices.Clone(list.values)
			list.remove(getIndex(step))
			for i, uid := range list.values {
				if uid != before[i] {
					copiedCount++
				}
			}
		}
		if copiedCount > messageCount {
			t.Errorf("%s: %d UIDs were copied, expected at most %d", name, copiedCount, messageCount)
		}
	}
}
