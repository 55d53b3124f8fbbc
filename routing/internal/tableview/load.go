package tableview

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consulkv"
)

// LoadAttempts bounds how often a load starts over because an import has overtaken it.
const LoadAttempts = 10

// A Cache spares loads the decoding of the entries that have not changed since the last one. The zero Cache is ready, and safe for concurrent use.
type Cache struct{ latest atomic.Pointer[View] }

// buildView is [View.Advance] for the zero View.
func (c *Cache) buildView(n Snapshot) *View {
	known := &View{values: map[string]*value{}}
	if latest := c.latest.Load(); latest != nil {
		for _, pair := range n { // A changed entry must not inherit its last good content.
			if v := latest.values[pair.Key]; v != nil && v.isOf(pair) {
				known.values[pair.Key] = v
			}
		}
	}
	v := known.Advance(n)
	c.latest.Store(&View{values: v.values})
	return v
}

// Load reads the cluster once. Given keys, it reads only the packs that bear on their trees.
func (c *Cache) Load(ctx context.Context, kv *consulkv.Client, only ...routing.Key) (*View, error) {
	l := Loader{KV: kv}
	if len(only) > 0 {
		// The routes of all domains lie in one bucket.
		anyDomain, _ := routing.ParseKey("domain/example.org")
		fallback, _ := routing.ParseKey("default")
		for _, key := range append([]routing.Key{anyDomain, fallback}, only...) {
			l.only = append(l.only, key.Bucket())
		}
	}
	for range LoadAttempts {
		n, _, err := ReadSnapshot(ctx, kv)
		if err != nil {
			return nil, err
		}
		v := c.buildView(n)
		if err := v.CheckSettings(); err != nil {
			return nil, kv.Explain(err)
		}
		if err := l.LoadPacks(ctx, v); !errors.Is(err, ErrOvertaken) {
			return v, err
		}
	}
	return nil, fmt.Errorf("%w, %d times in a row", ErrOvertaken, LoadAttempts)
}
