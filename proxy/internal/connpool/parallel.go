package connpool

import (
	"cmp"
	"fmt"
	"runtime/debug"
	"sync"

	"github.com/imapproxy/imapproxy/routing"
)

// InParallel calls work for each backend at once, with a connection to it whose
// names are known. work may touch nothing but that connection. It returns each
// backend's error, and one that ends the client's connection.
func (p *Pool) InParallel(backends []*routing.Backend, work func(i int, c *Connection) error) ([]error, error) {
	calls := make([]parallelCall, len(backends))
	for i, b := range backends {
		var err error
		if calls[i].connection, err = p.reuse(b); err != nil {
			return nil, err
		}
	}
	var group sync.WaitGroup
	for i, b := range backends {
		group.Go(func() { calls[i].run(p, b, func(c *Connection) error { return work(i, c) }) })
	}
	group.Wait()
	errs, panicked := make([]error, len(backends)), ""
	for i, call := range calls {
		if errs[i] = call.err; call.dialled {
			errs[i] = cmp.Or(p.finishDial(backends[i], call.connection, call.dialErr), call.err)
		}
		panicked = cmp.Or(panicked, call.panicked)
	}
	if panicked != "" {
		panic(panicked) // On this goroutine it ends only one client's connection.
	}
	p.CloseSurplus()
	return errs, p.RequireDrained()
}

// A parallelCall is the work on one backend, and its result.
type parallelCall struct {
	connection   *Connection
	dialled      bool // there was no connection to reuse
	dialErr, err error
	panicked     string
}

func (call *parallelCall) run(p *Pool, b *routing.Backend, work func(*Connection) error) {
	defer func() {
		if fault := recover(); fault != nil {
			call.panicked = fmt.Sprintf("%v\n%s", fault, debug.Stack())
		}
	}()
	if call.connection == nil {
		call.connection, _, call.dialErr = p.dialer.Dial(b, p.env.User)
		if call.dialled = true; call.dialErr != nil {
			return
		}
	}
	// Of all the connections, only the selected one may write to the client meanwhile.
	c := call.connection
	if unclaimed := c.Unclaimed; c != p.Selected.Connection {
		c.Unclaimed = nil
		defer func() { c.Unclaimed = unclaimed }()
	}
	c.used, c.ReadTimeout, c.IsLongRunning = p.env.Request.Began, p.env.Limits().BackendTimeout, p.env.Request.Slow
	if call.err = p.dialer.DiscoverNames(c); call.err == nil {
		call.err = work(c)
	}
}
