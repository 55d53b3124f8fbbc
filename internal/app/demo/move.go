package demo

import (
	"context"
	"fmt"
	"time"

	"github.com/imapproxy/imapproxy/internal/app/demo/memory"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/proxy"
	"github.com/imapproxy/imapproxy/routing"
)

// traveller is the user who is moved.
const traveller = "alice"

// keepMoving moves a user back and forth until the context ends. It takes the steps
// of "imapproxy move", but has no Consul to ask, and copies within memory.
func keepMoving(ctx context.Context, options Options, server *proxy.Server, cluster routing.Cluster, stores map[string]*memory.Server) error {
	root := namespace.Inbox(traveller)
	cluster.Routes = append(cluster.Routes, routing.Entry{})
	route := func(backend string, holds ...routing.Hold) {
		cluster.Routes[len(cluster.Routes)-1] = routing.Entry{Key: routing.KeyOf(root), Spec: &routing.Spec{Backends: []string{backend}}}
		cluster.Holds = holds
		server.SetTable(routing.New(&cluster))
	}
	for from, to := "mail1", "mail2"; ; from, to = to, from {
		if !sleep(ctx, options.MoveEvery) {
			return nil
		}
		route(from, routing.Hold{ID: "demo", Root: root})
		settling, cancel := context.WithTimeout(ctx, settleTimeout)
		err := server.Settle(settling)
		if cancel(); err != nil {
			route(from)
			from, to = to, from // The next try starts from the same backend.
			continue
		}
		stores[from].CopyUser(traveller, stores[to])
		route(to)
		if _, err := fmt.Fprintf(options.Out, "Moved %s to %s, with the same UIDs. Her clients are still connected.\n", root, to); err != nil {
			return err
		}
	}
}

// settleTimeout bounds the wait for a command that is under way.
const settleTimeout = 10 * time.Second
