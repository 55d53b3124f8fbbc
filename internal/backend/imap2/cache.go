package imap2

import "slices"

const (
	// maxCacheBytes limits a cache. Items beyond it are not cached.
	maxCacheBytes = 16 << 20
	// itemOverhead estimates the memory of an item without its flags and envelope.
	itemOverhead = 128
)

// A cache holds the items other than text that the server has sent, asked for or not.
// The server need not send them again (RFC 1176, Implementation Discussion).
type cache struct {
	byUID     map[uint32][]item
	byteCount int
}

func estimateBytes(it item) int {
	size := itemOverhead
	for _, flag := range it.flags {
		size += len(flag) + 16
	}
	if it.envelope != nil {
		size += 4 * len(it.envelope.AppendIMAP4(nil)) // Each field has a header beside its text.
	}
	return size
}

// put replaces the item of that name for uid. If it does not fit, the old one is still removed.
func (c *cache) put(uid uint32, it item) {
	if it.text != nil {
		return
	}
	items := slices.DeleteFunc(c.byUID[uid], func(old item) bool {
		if old.name == it.name {
			c.byteCount -= estimateBytes(old)
		}
		return old.name == it.name
	})
	if size := estimateBytes(it); c.byteCount+size <= maxCacheBytes {
		it.flags = slices.Clone(it.flags)
		items, c.byteCount = append(items, it), c.byteCount+size
	}
	if c.byUID == nil {
		c.byUID = map[uint32][]item{}
	}
	if c.byUID[uid] = items; len(items) == 0 {
		delete(c.byUID, uid)
	}
}

// fill gives m those of the items in names that it lacks.
func (c *cache) fill(m *message, names []string) {
	for _, it := range c.byUID[m.uid] {
		if slices.Contains(names, it.name) && !slices.Contains(m.has, it.name) {
			it.flags = slices.Clone(it.flags)
			m.take(it)
		}
	}
}

func (c *cache) evict(uid uint32) {
	for _, it := range c.byUID[uid] {
		c.byteCount -= estimateBytes(it)
	}
	delete(c.byUID, uid)
}
