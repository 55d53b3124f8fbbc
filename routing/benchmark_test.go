package routing_test

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"testing"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
)

// BenchmarkLookup picks at random among the active users, who are spread over
// the table. When all of a million are active, each lookup waits for main memory.
func BenchmarkLookup(b *testing.B) {
	specs := []*routing.Spec{{Backends: []string{"a"}}, {Backends: []string{"b"}}, {Backends: []string{"c"}}}
	user := func(i int) namespace.Name { return namespace.Inbox(fmt.Sprintf("user%07d@example.org", i)) }
	for _, size := range []struct{ routes, active int }{{1000, 1000}, {1_000_000, 1000}, {1_000_000, 10_000}, {1_000_000, 1_000_000}} {
		b.Run(fmt.Sprintf("routes=%d/active=%d", size.routes, size.active), func(b *testing.B) {
			packed := make([]routing.Entry, size.routes)
			for i := range packed {
				packed[i] = routing.Entry{Key: routing.KeyOf(user(i)), Spec: specs[i%len(specs)]}
			}
			table := routing.New(cluster("", entries("default d", "shared/announce a"), packed))
			// The names lie in the order of asking, since one that a client has
			// just sent is in the processor's cache.
			random := rand.New(rand.NewPCG(1, 2))
			asked := make([]namespace.Name, 1<<20)
			for i := range asked {
				asked[i] = user(random.IntN(size.active) * (size.routes / size.active)).Child("Drafts")
			}
			runtime.GC()
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				if table.Lookup(asked[i%len(asked)]).Root.IsZero() {
					b.Fatal("a user has no route")
				}
			}
		})
	}
}
