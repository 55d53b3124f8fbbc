package consul_test

import (
	"fmt"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consul"
	"github.com/imapproxy/imapproxy/test/lab"
)

func liveHeapMB() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc) / 1e6
}

// BenchmarkMillionUsers imports with the real command into a Consul that keeps
// its data on disk, then loads the routes and changes them as a proxy would see it.
func BenchmarkMillionUsers(b *testing.B) {
	const population = 1_000_000
	user := func(i int) string { return fmt.Sprintf("user/u%08x@domain%d.example", uint32(i)*2654435761, i%1000) }
	s, dir := newSite(b, lab.StartConsul(b, lab.ConsulOptions{Durable: true})), lab.Dir(b)
	var rows strings.Builder
	for i := range population {
		fmt.Fprintf(&rows, "%s,%c\n", user(i), 'a'+i%3)
	}
	config := lab.WriteFile(b, dir, "imapproxy.yaml", fmt.Sprintf("consul: {address: %q, prefix: %s}", s.agent.Addr, s.options.Prefix))
	command := lab.Imapproxy(b, "route", "import", lab.WriteFile(b, dir, "users.csv", rows.String()), "--config", config)
	rows.Reset()

	start := time.Now()
	lab.Run(b, command)
	imported := time.Since(start)

	tables := make(chan *routing.Table, 1)
	heap, start := liveHeapMB(), time.Now()
	s.follow("p", consul.Watch{StateDir: dir, SetTable: func(t *routing.Table) { tables <- t }})
	if table := <-tables; table.Len() != population+1 || where(table, user(population-2)) != "c" {
		b.Fatalf("loaded %d routes", table.Len())
	}
	loaded := time.Since(start)
	heap = liveHeapMB() - heap

	// change times a write from its start until a table shows it.
	change := func(name string, write func(routing.Entry)) time.Duration {
		start := time.Now()
		write(route(name, "b"))
		for where(<-tables, name) != "b" {
			continue
		}
		return time.Since(start)
	}
	var written, packed time.Duration
	for i := 0; b.Loop(); i += 6 { // These users are on a.
		written = max(written, change(user(i), func(e routing.Entry) { s.must(s.store.SetRoute(b.Context(), e)) }))
		packed = max(packed, change(user(i+3), func(e routing.Entry) { s.importRoutes(consul.Import{}, e) }))
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(imported.Seconds(), "import-s")
	b.ReportMetric(loaded.Seconds(), "load-s")
	b.ReportMetric(heap, "heap-MB")
	b.ReportMetric(written.Seconds(), "slowest-set-s")
	b.ReportMetric(packed.Seconds(), "slowest-repack-s")
}
