package admin

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"testing"
)

func TestPagesHoldEveryItemOnceInBoundedMemory(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 500 {
		items, limit := random.Perm(random.IntN(60)), 1+random.IntN(12)
		var got []int
		for next, more := "", true; more; more = next != "" {
			request := httptest.NewRequest(http.MethodGet, fmt.Sprintf("/?limit=%d&after=%s", limit, next), http.NoBody)
			pager, err := newPager(request, cmp.Compare[int], strconv.Atoi)
			if err != nil {
				t.Fatal(err)
			}
			for _, item := range items {
				if pager.offer(item); len(pager.kept) > 2*limit {
					t.Fatalf("%d items are held for a page of %d", len(pager.kept), limit)
				}
			}
			found, page := pager.page(strconv.Itoa)
			if page.Total != len(items) || len(found) != min(limit, len(items)-len(got)) || next != "" && len(found) == 0 {
				t.Fatalf("%v by %d, after %q: %v, %+v", items, limit, next, found, page)
			}
			got, next = append(got, found...), page.Next
		}
		if !slices.Equal(got, slices.Sorted(slices.Values(items))) {
			t.Fatalf("%v by %d gave %v", items, limit, got)
		}
	}
}
