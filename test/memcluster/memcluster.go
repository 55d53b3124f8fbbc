// Package memcluster runs IMAP servers in memory, for the quick tests of the
// packages that need backends. It needs nothing installed, and starts in
// microseconds. The servers have no ACLs and no CONDSTORE.
//
// [Simulate] runs a proxy and scripted backends on fake time, for timeouts, failover and holds.
package memcluster

import (
	"net"
	"strings"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/internal/app/demo/memory"
	"github.com/imapproxy/imapproxy/proxy"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/routingtest"
)

// Password is that of alice and of bob, whom every server knows.
const Password = "pass"

// A Cluster is the backends one and two.
type Cluster struct {
	t       testing.TB
	servers map[string]*server
}

type server struct {
	*memory.Server
	listener net.Listener
}

// Start runs the backends until the test ends. Each user has an INBOX on each.
func Start(t testing.TB) *Cluster {
	t.Helper()
	c := &Cluster{t: t, servers: map[string]*server{}}
	for _, name := range []string{"one", "two"} {
		s := &server{memory.New(map[string]string{"alice": Password, "bob": Password}), Listen(t)}
		s.AddMailbox("alice", "INBOX", "")
		s.AddMailbox("bob", "INBOX", "")
		go func() { _ = s.Serve(s.listener) }() // It fails only by being closed.
		c.servers[name] = s
		t.Cleanup(func() { c.Stop(name) })
	}
	return c
}

// Listen returns a listener on loopback, which is closed when the test ends.
func Listen(t testing.TB) net.Listener {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	return listener
}

// Address returns where a backend listens.
func (c *Cluster) Address(backendName string) string {
	return c.servers[backendName].listener.Addr().String()
}

// Stop takes a backend down for good.
func (c *Cluster) Stop(backendName string) {
	_ = c.servers[backendName].listener.Close()
	_ = c.servers[backendName].Close()
}

// Fill gives Alice a new mailbox on a backend, with one message for each subject.
func (c *Cluster) Fill(backendName, mailbox string, subjects ...string) {
	s := c.servers[backendName]
	s.AddMailbox("alice", mailbox, "")
	for _, subject := range subjects {
		s.Deliver("alice", mailbox, []byte("Subject: "+subject+"\r\n\r\ntext\r\n"), time.Unix(1e9, 0))
	}
}

// Section returns a configuration file's cluster section. Each route is a line such as "default: one".
func (c *Cluster) Section(routes ...string) string {
	return `{backends: {one: {address: "` + c.Address("one") + `", tls: none}, two: {address: "` + c.Address("two") + `", tls: none}}, ` +
		"routes: {" + strings.Join(routes, ", ") + "}}"
}

// Table returns the table of [Cluster.Section].
func (c *Cluster) Table(routes ...string) *routing.Table {
	return routingtest.Table(c.t, c.Section(routes...))
}

// Proxy runs a proxy with these routes until the test ends, and returns its address too.
func (c *Cluster) Proxy(routes ...string) (*proxy.Server, string) {
	server, listener := proxy.New(proxy.Options{Version: "1.2.3"}), Listen(c.t)
	server.SetTable(c.Table(routes...))
	go func() { _ = server.Serve(listener, proxy.Listener{}) }() // Only TLS can fail it.
	c.t.Cleanup(func() { _ = server.Shutdown(c.t.Context()) })   // That context has ended, so sessions are cut off.
	return server, listener.Addr().String()
}
