package wire

import (
	"cmp"
	"iter"
	"slices"
	"strconv"
)

// A UIDSet is a sequence of UIDs, in the order in which they were added, with
// consecutive ones held as a range.
type UIDSet []UIDRange

// A UIDRange is the UIDs from First up to Last.
type UIDRange struct{ First, Last uint32 }

// Add appends a UID.
func (s *UIDSet) Add(uid uint32) { s.AddRange(UIDRange{uid, uid}) }

// AddRange appends a range.
func (s *UIDSet) AddRange(r UIDRange) {
	if n := len(*s); n > 0 && r.First > 0 && (*s)[n-1].Last == r.First-1 {
		(*s)[n-1].Last = r.Last
		return
	}
	*s = append(*s, r)
}

// Len returns the number of UIDs.
func (s UIDSet) Len() (n int) {
	for _, r := range s {
		n += int(r.Last-r.First) + 1
	}
	return n
}

// Has reports whether a UID is in a set that is sorted.
func (s UIDSet) Has(uid uint32) bool {
	i, _ := slices.BinarySearchFunc(s, uid, func(r UIDRange, uid uint32) int { return cmp.Compare(r.Last, uid) })
	return i < len(s) && s[i].First <= uid
}

// All yields each UID.
func (s UIDSet) All() iter.Seq[uint32] {
	return func(yield func(uint32) bool) {
		for _, r := range s {
			for uid := r.First; ; uid++ {
				if !yield(uid) {
					return
				}
				if uid == r.Last {
					break
				}
			}
		}
	}
}

// Batches yields the set in pieces of at most n UIDs.
func (s UIDSet) Batches(n int) iter.Seq[UIDSet] {
	return func(yield func(UIDSet) bool) {
		var batch UIDSet
		size := 0
		for uid := range s.All() {
			batch.Add(uid)
			if size++; size == n {
				if !yield(batch) {
					return
				}
				batch, size = nil, 0
			}
		}
		if size > 0 {
			yield(batch)
		}
	}
}

// Sorted returns the set in ascending order, with each UID once.
func (s UIDSet) Sorted() UIDSet {
	var sorted UIDSet
	for _, r := range slices.SortedFunc(slices.Values(s), func(a, b UIDRange) int { return cmp.Compare(a.First, b.First) }) {
		if n := len(sorted); n > 0 && r.First <= sorted[n-1].Last {
			sorted[n-1].Last = max(sorted[n-1].Last, r.Last)
		} else {
			sorted.AddRange(r)
		}
	}
	return sorted
}

// String returns the set in wire form.
func (s UIDSet) String() string {
	var b []byte
	for i, r := range s {
		if i > 0 {
			b = append(b, ',')
		}
		b = strconv.AppendUint(b, uint64(r.First), 10)
		if r.Last != r.First {
			b = strconv.AppendUint(append(b, ':'), uint64(r.Last), 10)
		}
	}
	return string(b)
}

// UIDSet reads a set that has no "*", as in APPENDUID (RFC 4315).
func (p *Parser) UIDSet() UIDSet {
	var s UIDSet
	for more := true; more && p.err == nil; more = p.Accept(',') {
		first := p.Number32()
		last := first
		if p.Accept(':') {
			last = p.Number32()
		}
		s.AddRange(UIDRange{min(first, last), max(first, last)})
	}
	return s
}

// MarshalText returns the set in wire form.
func (s UIDSet) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText reads and sorts a set in wire form, which may be empty.
func (s *UIDSet) UnmarshalText(text []byte) error {
	if *s = nil; len(text) == 0 {
		return nil
	}
	p := NewParser(text)
	*s = p.UIDSet().Sorted()
	return p.End()
}

// UIDsBelow returns the UIDs from 1 up to but not including next, except those in the sorted set except.
func UIDsBelow(next uint32, except UIDSet) (uids UIDSet) {
	first := uint32(1)
	for _, r := range append(slices.Clone(except), UIDRange{First: next, Last: next}) {
		if end := min(r.First, next); first < end {
			uids.AddRange(UIDRange{First: first, Last: end - 1})
		}
		if first = r.Last + 1; r.Last >= next {
			break
		}
	}
	return uids
}

// SubtractUIDs returns the UIDs in a that are below next and not in b. Both are sorted.
func SubtractUIDs(a, b UIDSet, next uint32) UIDSet {
	return UIDsBelow(next, slices.Concat(UIDsBelow(next, a), b).Sorted())
}
