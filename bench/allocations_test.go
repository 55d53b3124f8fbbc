package bench

import (
	"context"
	"net"
	"testing"

	"github.com/imapproxy/imapproxy/proxy"
	"github.com/imapproxy/imapproxy/routing"
)

// BenchmarkAllocations runs a proxy in this process, to count what one relayed command allocates.
func BenchmarkAllocations(b *testing.B) {
	key, err := routing.ParseKey("default")
	if err != nil {
		b.Fatal(err)
	}
	server := proxy.New(proxy.Options{})
	defer func() { _ = server.Shutdown(context.WithoutCancel(b.Context())) }()
	server.SetTable(routing.New(&routing.Cluster{
		Backends: map[string]routing.Backend{"canned": {Address: newStage(b).backend, TLS: routing.TLSNone}},
		Routes:   []routing.Entry{{Key: key, Spec: &routing.Spec{Backends: []string{"canned"}}}},
	}))
	ln, err := new(net.ListenConfig).Listen(b.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		b.Fatal(err)
	}
	defer ln.Close()
	go func() { _ = server.Serve(ln, proxy.Listener{}) }()
	c, err := selectInbox(b.Context(), door{address: ln.Addr().String()}, 4<<10)
	if err != nil {
		b.Fatal(err)
	}
	command := []byte("a FETCH 1 FLAGS\r\n")
	allocations := testing.AllocsPerRun(10_000, func() {
		_, _ = c.conn.Write(command)
		if c.expect("* 1 FETCH") != nil || c.expect("a OK") != nil {
			b.Fatal("FETCH got another reply")
		}
	})
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(allocations, "allocs/command")
}
