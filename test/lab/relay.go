package lab

import (
	"bytes"
	"context"
	"io"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
)

// A Direction is one half of a relayed connection.
type Direction int

// The directions.
const (
	ToServer Direction = iota
	ToClient
)

// An Action is what a [Fault] does to its connection.
type Action int

// The actions.
const (
	Cut   Action = iota // close both sides
	Reset               // close both sides with a TCP reset
	Stall               // pass nothing more in that direction, until Resume
)

// A Fault triggers once, on the first connection to reach its offset: the end of
// the text After, if there is one, and then Bytes more. Both count from the call
// of [Relay.Inject]. All that comes before the offset is delivered.
type Fault struct {
	Direction Direction
	After     string
	Bytes     int
	Action    Action
}

// An InjectedFault is a [Fault] that a relay has armed.
type InjectedFault struct {
	fault     Fault
	triggered atomic.Bool
	resumed   chan struct{}
}

// Triggered reports whether the fault has been triggered.
func (t *InjectedFault) Triggered() bool { return t.triggered.Load() }

// Resume ends a stall. Call it once.
func (t *InjectedFault) Resume() { close(t.resumed) }

// A Relay passes TCP connections on to a server, records them, and breaks them on demand.
type Relay struct {
	listener
	target   netip.AddrPort
	injected atomic.Pointer[InjectedFault]
	refusing atomic.Bool
	traffic  [2]buffer
}

// StartRelay relays to an address until the test ends.
func StartRelay(t testing.TB, target string) *Relay {
	t.Helper()
	addr, err := netip.ParseAddrPort(target)
	must(t, err)
	r := &Relay{target: addr}
	r.listen(t, r.relay)
	return r
}

// Inject arms a fault, in place of any earlier one.
func (r *Relay) Inject(fault Fault) *InjectedFault {
	injected := &InjectedFault{fault: fault, resumed: make(chan struct{})}
	r.injected.Store(injected)
	return injected
}

// Refuse says whether new connections are reset at once. With CutAll it makes
// a shared server look dead to one test.
func (r *Relay) Refuse(refuse bool) { r.refusing.Store(refuse) }

// Traffic returns the first 16 MiB that all connections have carried in one direction.
func (r *Relay) Traffic(direction Direction) string { return r.traffic[direction].String() }

const recordedBytes = 16 << 20

func (r *Relay) relay(ctx context.Context, client *net.TCPConn) {
	if r.refusing.Load() {
		reset(client)
		return
	}
	server, err := new(net.Dialer).DialTCP(ctx, "tcp", netip.AddrPort{}, r.target)
	if err != nil {
		reset(client)
		return
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() {
		_ = client.Close()
		_ = server.Close()
	})
	var halves sync.WaitGroup
	for direction, ends := range [][2]*net.TCPConn{ToServer: {client, server}, ToClient: {server, client}} {
		halves.Go(func() {
			h := &half{ctx: ctx, relay: r, direction: Direction(direction), from: ends[0], to: ends[1]}
			if _, err := io.Copy(h, h.from); err != nil || h.to.CloseWrite() != nil {
				cancel()
			}
		})
	}
	halves.Wait()
}

// A half carries one direction of one connection.
type half struct {
	ctx       context.Context
	relay     *Relay
	direction Direction
	from, to  *net.TCPConn

	injected *InjectedFault // the one that the fields below are about
	found    bool           // its text has passed
	window   []byte         // until then, the last bytes, in which its text may have begun
	left     int            // bytes to go after that
}

func (h *half) Write(p []byte) (int, error) {
	at, reached := h.locate(p)
	if !reached || !h.injected.triggered.CompareAndSwap(false, true) {
		return len(p), h.pass(p)
	}
	if err := h.pass(p[:at]); err != nil {
		return 0, err
	}
	switch h.injected.fault.Action {
	case Stall:
		select {
		case <-h.injected.resumed:
			return len(p), h.pass(p[at:])
		case <-h.ctx.Done():
		}
	case Reset:
		_ = h.from.SetLinger(0)
		reset(h.to)
	case Cut:
	}
	return at, net.ErrClosed
}

func (h *half) pass(p []byte) error {
	if record := &h.relay.traffic[h.direction]; len(record.String()) < recordedBytes {
		_, _ = record.Write(p)
	}
	_, err := h.to.Write(p)
	return err
}

// locate finds the armed fault's offset, if it is in p.
func (h *half) locate(p []byte) (at int, reached bool) {
	injected := h.relay.injected.Load()
	if injected == nil || injected.Triggered() || injected.fault.Direction != h.direction {
		return 0, false
	}
	if injected != h.injected {
		h.injected, h.found, h.window, h.left = injected, false, nil, injected.fault.Bytes
	}
	if !h.found {
		h.window = append(h.window, p...)
		var after []byte
		if _, after, h.found = bytes.Cut(h.window, []byte(injected.fault.After)); !h.found {
			h.window = h.window[max(0, len(h.window)-len(injected.fault.After)):]
			return 0, false
		}
		at = len(p) - len(after)
	}
	if h.left > len(p)-at {
		h.left -= len(p) - at
		return 0, false
	}
	return at + h.left, true
}
