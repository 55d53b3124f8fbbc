package manage

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/control"
)

var errSingleClient = errors.New("it takes the proxy for a single client, so one user's wrong passwords delay everybody's login")

// checkForwarding finds a server that punishes wrong passwords by address, and
// sees only the proxy's. Mail is safe there, so that is a warning.
func (c *backendCheck) checkForwarding(ctx context.Context) []finding {
	trust := c.conn.Product().Setup("", c.conn.LocalHost()).Trust
	switch {
	case trust == nil:
		return nil
	case c.backend.Forward == "proxy":
		return nil // It has greeted us, and it hangs up on a header that it does not trust.
	case !c.backend.ForwardsByID():
		entry := []string{"in the backend's entry:", "  forward: id"}
		if c.Store != nil {
			entry = []string{"to put forward: id in the backend's entry:", "  imapproxy backend set " + c.backend.Name + " --forward id"}
		}
		return []finding{{warn: true, err: errSingleClient, cure: slices.Concat(trust, entry)}}
	}

	believed, known := c.askWhomItSees(ctx)
	if !known {
		guesser, bystander := newExampleOrigins()
		shared, err := backend.SharesPenalty(ctx, c.backend, c.options, c.working, guesser, bystander)
		if err != nil {
			return []finding{{warn: true, err: fmt.Errorf("cannot tell whether it believes the forwarded address: %w", err)}}
		}
		believed = !shared
	}
	if !believed {
		return []finding{{warn: true, err: errSingleClient, cure: trust}}
	}
	return []finding{{detail: "one client's wrong password delays no other"}}
}

// askWhomItSees opens a session for a made-up client, and looks for that client
// in doveadm's list of sessions. This needs no wrong password.
func (c *backendCheck) askWhomItSees(ctx context.Context) (believed, known bool) {
	doveadm, ok := c.control.(*control.Doveadm)
	if !ok || c.working == nil {
		return false, false
	}
	origin, _ := newExampleOrigins()
	conn, err := backend.DialFor(ctx, c.backend, c.options, origin)
	if err != nil {
		return false, false
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, conn.Abort)()
	// The session is in the list once it has answered a command.
	if _, err := conn.Login(*c.working); err != nil || conn.Must([]byte("NOOP")) != nil {
		return false, false
	}
	addresses, err := doveadm.ClientAddresses(ctx, c.working.User)
	return slices.Contains(addresses, origin.Client.Addr().String()), err == nil && len(addresses) > 0
}

// newExampleOrigins returns two clients that do not exist. Their addresses are
// from the ranges kept for documentation (RFC 5737), and are never connected to.
func newExampleOrigins() (first, second backend.Origin) {
	in := func(a, b, c byte) backend.Origin {
		host := func(d byte) netip.Addr { return netip.AddrFrom4([4]byte{a, b, c, d}) }
		// A fixed address would collect a penalty from one check to the next.
		client := host(byte(2 + rand.N(250)))
		return backend.Origin{Client: netip.AddrPortFrom(client, 49152), Local: netip.AddrPortFrom(host(1), 143), Session: "imapproxy-check"}
	}
	return in(192, 0, 2), in(198, 51, 100)
}
