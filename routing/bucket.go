package routing

import (
	"cmp"
	"encoding/binary"
	"hash/maphash"
	"iter"
	"math/bits"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
)

// Buckets is the number of buckets that packed routes are spread over.
const Buckets = 256

// A Bucket is an immutable index of routes. It names backends without pointing
// at them, so successive tables share it until one of its own routes changes.
//
// It is a hash table whose records lie end to end in one string, grouped by
// cell. A probe reads one small array and one run of bytes, and a million
// routes give the garbage collector nothing to trace.
type Bucket struct {
	seed    maphash.Seed
	records string
	cells   []uint32 // cell i is records[cells[i]:cells[i+1]]
	specs   []*Spec
	longest int // bytes in the longest key

	deep     []uint32 // the records below a root, by key
	byDomain []uint32 // a record for each distinct domain, class and spec, by domain
	wide     []Entry  // the routes of domains, and default
	// capitalized maps a root in lower case to the form in which a route has it, where they differ.
	capitalized map[namespace.Name]namespace.Name
	size        int
	err         error
}

// A record is a header (the key's length in two bytes, a value in four) and a key.
const recordHeader = 6

// A value is a spec's index plus one, or zero for a root that has no route of
// its own. On a root, the bit hasDeep says that there are routes below it.
type value uint32

const hasDeep value = 1 << 31

func (v value) spec() int { return int(v&^hasDeep) - 1 }

type record struct {
	key   string
	value value
}

// NewBucket indexes entries for tables with the given default domain. Entries
// with equal specs should share one *Spec. Where two keys differ only by the
// default domain, the one without it wins.
func NewBucket(defaultDomain string, entries []Entry) *Bucket {
	b := &Bucket{seed: maphash.MakeSeed()}
	numbers := map[*Spec]value{}
	var bare, qualified []record
	for _, e := range entries {
		if e.Key.Name().IsZero() {
			b.wide = append(b.wide, Entry{Key{strings.Clone(e.Key.text)}, e.Spec})
			continue
		}
		if numbers[e.Spec] == 0 {
			b.specs = append(b.specs, e.Spec)
			numbers[e.Spec] = value(len(b.specs))
		}
		key, written := e.Key.Canonical(defaultDomain), removeDefaultDomain(e.Key.Name(), defaultDomain)
		if key.Name() != written {
			if b.capitalized == nil {
				b.capitalized = map[namespace.Name]namespace.Name{}
			}
			b.capitalized[key.Name().Root()] = namespace.FromKey(strings.Clone(written.Root().Key()))
		}
		if written == e.Key.Name() {
			bare = append(bare, record{key.text, numbers[e.Spec]})
		} else {
			qualified = append(qualified, record{key.text, numbers[e.Spec]})
		}
	}
	records := slices.Concat(bare, qualified)
	slices.SortStableFunc(records, func(a, b record) int { return cmp.Compare(a.key, b.key) })
	records = slices.CompactFunc(records, func(a, b record) bool { return a.key == b.key })
	b.size = len(records)
	b.layOut(markRoots(records))
	return b
}

// restoreCase returns a record's key with the capitals that its route was written with. A backend may need them in a login.
func (b *Bucket) restoreCase(key string) Key {
	n := namespace.FromKey(key)
	if root, ok := b.capitalized[n.Root()]; ok {
		n = n.Rebase(n.Root(), root)
	}
	return KeyOf(n)
}

// BrokenBucket stands in for a bucket that could not be read. Every name that
// it might have routed is unavailable.
func BrokenBucket(err error) *Bucket {
	b := NewBucket("", nil)
	b.err = err
	return b
}

// markRoots puts before each run of deep records their root, marked hasDeep.
func markRoots(sorted []record) []record {
	marked := make([]record, 0, len(sorted))
	last := -1
	for _, r := range sorted {
		root := namespace.FromKey(r.key).Root().Key()
		if last < 0 || marked[last].key != root {
			last = len(marked)
			if root != r.key {
				marked = append(marked, record{key: root})
			}
		}
		if root != r.key {
			marked[last].value |= hasDeep
		}
		marked = append(marked, r)
	}
	return marked
}

func (b *Bucket) layOut(sorted []record) {
	cells := 1 << bits.Len(uint(len(sorted)/2)) // one or two records to a cell
	b.cells = make([]uint32, cells+1)
	for _, r := range sorted {
		b.cells[b.cell(r.key)+1] += uint32(recordHeader + len(r.key))
		b.longest = max(b.longest, len(r.key))
	}
	for i := range cells {
		b.cells[i+1] += b.cells[i]
	}

	type use struct {
		domain string
		user   bool
		spec   int
	}
	seen := map[use]bool{}
	data, free := make([]byte, b.cells[cells]), slices.Clone(b.cells)
	for _, r := range sorted {
		cell := b.cell(r.key)
		at := free[cell]
		free[cell] += uint32(recordHeader + len(r.key))
		binary.LittleEndian.PutUint16(data[at:], uint16(len(r.key)))
		binary.LittleEndian.PutUint32(data[at+2:], uint32(r.value))
		copy(data[at+recordHeader:], r.key)

		n := namespace.FromKey(r.key)
		if !n.IsRoot() {
			b.deep = append(b.deep, at)
		}
		if u := (use{n.Domain(), n.Owner() != "", r.value.spec()}); u.spec >= 0 && !seen[u] {
			seen[u] = true
			b.byDomain = append(b.byDomain, at)
		}
	}
	b.records = string(data)
	slices.SortFunc(b.byDomain, func(x, y uint32) int { return cmp.Compare(b.name(x).Domain(), b.name(y).Domain()) })
}

func (b *Bucket) cell(key string) uint64 {
	return maphash.String(b.seed, key) & uint64(len(b.cells)-2)
}

func (b *Bucket) record(at uint32) record {
	s := b.records[at:]
	return record{
		key:   s[recordHeader : recordHeader+int(s[0])+int(s[1])<<8],
		value: value(s[2]) | value(s[3])<<8 | value(s[4])<<16 | value(s[5])<<24,
	}
}

func (b *Bucket) name(at uint32) namespace.Name { return namespace.FromKey(b.record(at).key) }

// get returns the value of key, or zero.
func (b *Bucket) get(key string) value {
	if len(key) > b.longest {
		return 0
	}
	cell := b.cell(key)
	for at, end := b.cells[cell], b.cells[cell+1]; at < end; {
		r := b.record(at)
		if r.key == key {
			return r.value
		}
		at += uint32(recordHeader + len(r.key))
	}
	return 0
}

// match returns the length of the longest routed ancestor of key, which lies
// in the tree of root, and the index of its spec. The index is -1 if there is none.
func (b *Bucket) match(key, root string) (length, spec int) {
	top := b.get(root)
	if top&hasDeep != 0 {
		for ; len(key) > len(root); key = key[:strings.LastIndexByte(key, namespace.Separator[0])] {
			if v := b.get(key); v != 0 {
				return len(key), v.spec()
			}
		}
	}
	return len(root), top.spec()
}

// beneath yields the records strictly below n.
func (b *Bucket) beneath(n namespace.Name) iter.Seq[record] {
	return b.run(b.deep, func(m namespace.Name) int {
		switch {
		case m.Key() <= n.Key():
			return -1
		case n.Contains(m):
			return 0
		}
		return 1
	})
}

// inDomain yields a record for each spec that the domain's users or shared mailboxes have.
func (b *Bucket) inDomain(domain string) iter.Seq[record] {
	return b.run(b.byDomain, func(m namespace.Name) int { return cmp.Compare(m.Domain(), domain) })
}

// run yields the records of a sorted index for which place returns zero.
func (b *Bucket) run(index []uint32, place func(namespace.Name) int) iter.Seq[record] {
	return func(yield func(record) bool) {
		i, _ := slices.BinarySearchFunc(index, 0, func(at uint32, _ int) int { return place(b.name(at)) })
		for i < len(index) && place(b.name(index[i])) == 0 && yield(b.record(index[i])) {
			i++
		}
	}
}

// all yields the record of every subtree's route, in no order.
func (b *Bucket) all(yield func(record) bool) {
	for at := uint32(0); int(at) < len(b.records); {
		r := b.record(at)
		if r.value.spec() >= 0 && !yield(r) {
			return
		}
		at += uint32(recordHeader + len(r.key))
	}
}
