package routing

import "iter"

// A Change is a route that differs between two tables, as each has it written.
type Change struct {
	Key Key
	// Before is nil for a route that is new, and After for one that is gone.
	Before, After *Route
}

// ChangesSince yields the routes in force that differ from an earlier table's,
// in no order. Its cost does not depend on the buckets that the two share.
func (t *Table) ChangesSince(before *Table) iter.Seq[Change] {
	return func(yield func(Change) bool) {
		texts := map[*Spec]string{}
		text := func(r *Route) string {
			if r == nil {
				return ""
			}
			if texts[r.Spec] == "" {
				texts[r.Spec] = r.Spec.String()
			}
			return texts[r.Spec]
		}
		seen := map[Key]bool{}
		for _, pair := range [][2]*Table{{before, t}, {t, before}} {
			for key := range pair[0].keysOutside(pair[1]) {
				c := Change{key, before.exactly(key), t.exactly(key)}
				if text(c.Before) == text(c.After) || seen[key] {
					continue
				}
				if seen[key] = true; !yield(c) {
					return
				}
			}
		}
	}
}

// keysOutside yields every key of t, but for those in buckets that other has too.
func (t *Table) keysOutside(other *Table) iter.Seq[Key] {
	return func(yield func(Key) bool) {
		if !yield(Key{defaultKey}) {
			return
		}
		for domain := range t.domains {
			if !yield(t.domainKey(domain)) {
				return
			}
		}
		buckets := []*Bucket{t.written.Bucket}
		for i := range t.packed {
			if b := t.packed[i].Bucket; b != nil && b != other.packed[i].Bucket {
				buckets = append(buckets, b)
			}
		}
		for _, b := range buckets {
			for r := range b.all {
				if !yield(Key{r.key}) {
					return
				}
			}
		}
	}
}

// exactly returns the route that stands under this very key, or nil.
func (t *Table) exactly(key Key) *Route {
	if domain, ok := key.domain(); ok {
		return t.domains[t.canonicalDomain(domain)]
	}
	if key.text == defaultKey {
		return t.fallback
	}
	for _, l := range [...]*layer{&t.written, &t.packed[key.Bucket()]} {
		if l.Bucket == nil {
			continue
		}
		if spec := l.get(key.text).spec(); spec >= 0 {
			return l.routes[spec]
		}
	}
	return nil
}
