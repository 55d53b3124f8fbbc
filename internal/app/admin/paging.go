package admin

import (
	"net/http"
	"slices"
	"strconv"
)

const (
	defaultLimit = 100
	maxLimit     = 1000
)

// Page is the part of a listing's reply that says how to get the rest.
type Page struct {
	// Total counts the matches on all pages.
	Total int `json:"total"`
	// Next is the value of "after" for the next page, or empty on the last.
	Next string `json:"next,omitempty"`
}

// A pager picks one page from items that come in any order. It holds no more
// than two pages, however many it is offered.
type pager[T any] struct {
	limit   int
	compare func(a, b T) int
	after   *T // nil on the first page

	kept    []T
	trimmed bool // kept[:limit] is sorted, and items beyond it were dropped
	total   int
}

func newPager[T any](r *http.Request, compare func(a, b T) int, fromCursor func(string) (T, error)) (*pager[T], error) {
	p := &pager[T]{limit: defaultLimit, compare: compare}
	query := r.URL.Query()
	if text := query.Get("limit"); text != "" {
		var err error
		if p.limit, err = strconv.Atoi(text); err != nil || p.limit < 1 || p.limit > maxLimit {
			return nil, refuse(http.StatusBadRequest, "limit: %q is not a number from 1 to %d", text, maxLimit)
		}
	}
	if text := query.Get("after"); text != "" {
		after, err := fromCursor(text)
		if err != nil {
			return nil, refuse(http.StatusBadRequest, "after: %v", err)
		}
		p.after = &after
	}
	return p, nil
}

func (p *pager[T]) offer(item T) {
	p.total++
	if p.after != nil && p.compare(item, *p.after) <= 0 || p.trimmed && p.compare(item, p.kept[p.limit-1]) > 0 {
		return
	}
	if p.kept = append(p.kept, item); len(p.kept) == 2*p.limit {
		p.trim()
	}
}

func (p *pager[T]) trim() {
	slices.SortFunc(p.kept, p.compare)
	if len(p.kept) > p.limit {
		p.kept, p.trimmed = p.kept[:p.limit], true
	}
}

func (p *pager[T]) page(toCursor func(T) string) ([]T, Page) {
	p.trim()
	page := Page{Total: p.total}
	if p.trimmed {
		page.Next = toCursor(p.kept[p.limit-1])
	}
	return p.kept, page
}
