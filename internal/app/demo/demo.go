// Package demo runs a proxy in front of three embedded backends with sample
// mail. It listens on loopback only, and writes nothing to disk.
package demo

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/imapproxy/imapproxy/internal/app/admin"
	"github.com/imapproxy/imapproxy/metrics"
	"github.com/imapproxy/imapproxy/proxy"
	"github.com/imapproxy/imapproxy/routing"
)

// DefaultPort is where the proxy listens if it can.
const DefaultPort = 1143

const shutdownGrace = 2 * time.Second

// Options says where the demo listens and reports.
type Options struct {
	Port      uint16        // 0 for any
	OrAnyPort bool          // take another port if Port is busy
	MoveEvery time.Duration // how often Alice moves to another backend; 0 for never
	FailEvery time.Duration // how often her backend dies; 0 for never
	Version   string
	Out       io.Writer // for the guide
	Logger    *zap.Logger
}

// sockets are all that the demo listens on.
type sockets struct {
	imap, admin net.Listener
	backends    map[string]net.Listener
}

// Run prints a guide, and serves until the context ends.
func Run(ctx context.Context, options Options) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	group, ctx := errgroup.WithContext(ctx)
	s, err := openSockets(ctx, options)
	if err != nil {
		return err
	}
	cluster, err := newCluster(s.backends)
	if err != nil {
		return err
	}

	stores, primary := sampleBackends(time.Now()), &failingListener{Listener: s.backends["mail1"]}
	s.backends["mail1"] = primary
	for name, backend := range stores {
		defer backend.Close()
		group.Go(func() error { return backend.Serve(s.backends[name]) })
	}
	registry := prometheus.NewRegistry()
	server := proxy.New(proxy.Options{
		Logger: options.Logger, Metrics: metrics.New(registry), Version: options.Version,
	})
	server.SetTable(routing.New(cluster))
	var failing *failingPair
	if options.FailEvery > 0 {
		failing = newFailingPair(server, *cluster, stores, primary)
		group.Go(func() error { server.Standbys().Run(ctx); return nil })
	}
	group.Go(func() error { return server.Serve(s.imap, proxy.Listener{}) })
	token := rand.Text()
	status := admin.New(admin.Options{
		Proxy: server, Gatherer: registry, Token: func() string { return token }, Version: options.Version, Logger: options.Logger,
	})
	defer status.Close()
	group.Go(func() error { return status.Serve(s.admin) })
	group.Go(func() error {
		switch err := printGuide(options.Out, s, token); {
		case err != nil:
			return err
		case options.MoveEvery > 0:
			return keepMoving(ctx, options, server, *cluster, stores)
		case failing != nil:
			return failing.run(ctx, options)
		}
		return nil
	})

	err = group.Wait()
	grace, cancelGrace := context.WithTimeout(context.Background(), shutdownGrace)
	defer cancelGrace()
	_ = server.Shutdown(grace) // a client that is cut off loses nothing that would have lasted
	if errors.Is(err, net.ErrClosed) {
		return nil
	}
	return err
}

// openSockets opens listeners that close when the context ends.
func openSockets(ctx context.Context, options Options) (*sockets, error) {
	listen := func(port uint16) (net.Listener, error) {
		listener, err := net.Listen("tcp", netip.AddrPortFrom(netip.MustParseAddr("127.0.0.1"), port).String())
		if err == nil {
			context.AfterFunc(ctx, func() { listener.Close() })
		}
		return listener, err
	}
	s := &sockets{backends: map[string]net.Listener{}}
	var err error
	if s.imap, err = listen(options.Port); errors.Is(err, syscall.EADDRINUSE) {
		if !options.OrAnyPort {
			return nil, fmt.Errorf("port %d is in use: choose another, or --port 0 for any", options.Port)
		}
		fmt.Fprintf(options.Out, "Port %d is in use, so the demo takes another.\n\n", options.Port)
		s.imap, err = listen(0)
	}
	if err != nil {
		return nil, err
	}
	if s.admin, err = listen(0); err != nil {
		return nil, err
	}
	for _, name := range backends {
		if s.backends[name], err = listen(0); err != nil {
			return nil, err
		}
	}
	return s, nil
}

func newCluster(listeners map[string]net.Listener) (*routing.Cluster, error) {
	cluster := routing.Cluster{Backends: map[string]routing.Backend{}}
	for name, listener := range listeners {
		backend := routing.Backend{Address: listener.Addr().String(), TLS: routing.TLSNone}
		if name == referring {
			backend.Public = backend.Address
		}
		cluster.Backends[name] = backend
	}
	for _, route := range routes {
		key, err := routing.ParseKey(route.name)
		if err != nil {
			return nil, err
		}
		cluster.Routes = append(cluster.Routes, routing.Entry{Key: key, Spec: &routing.Spec{Backends: []string{route.backend}, Mode: route.mode}})
	}
	return &cluster, nil
}
