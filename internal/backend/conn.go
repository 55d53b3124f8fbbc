// Package backend is the IMAP client: dial,
// TLS, login, the server's capabilities and naming, and its health.
//
// A [Conn] has one owner and no goroutine; its methods block. Once it has failed
// it stays failed, and nothing that was sent on it is ever sent again.
//
// A literal that came from a client is sent only after the server has asked for
// it. A server that had refused the command might otherwise run the literal's
// bytes as commands.
package backend

import (
	"context"
	"errors"
	"net"

	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/netio"
	"github.com/imapproxy/imapproxy/routing"
)

// An Error is the failure of a connection, as opposed to a server's refusal of
// a command, which is a [wire.Status].
type Error struct {
	Backend string
	Err     error
}

func (e *Error) Error() string {
	if e.Backend == "" {
		return e.Err.Error()
	}
	return "backend " + e.Backend + ": " + e.Err.Error()
}

func (e *Error) Unwrap() error { return e.Err }

// A Conn is a connection to an IMAP server.
type Conn struct {
	// OnInvalidName, if set, receives the name of each mailbox that a listing omits because it cannot be parsed.
	OnInvalidName func(encodedName string)
	*netio.Conn
	// Name and Address are the backend's.
	Name, Address string
	// Capabilities is what the server last announced.
	Capabilities *Capabilities
	// Unclaimed, if set, must consume the untagged responses that no command
	// claims. Otherwise they are discarded.
	Unclaimed func(wire.Head) error
	// Intercept, if set, may answer [Conn.Do] in place of the server. sentCount is the number of commands sent so far.
	Intercept func(command []byte, claims []Claim, sentCount uint32) (status wire.Status, isAnswered bool, err error)
	// Events, if set, queues the notifications that arrive under NOTIFY.
	Events *EventQueue
	// Waiting, if set, is called every waitingInterval while the server sends nothing.
	Waiting func()
	// Unfinished is set while a command has been sent in part.
	Unfinished bool
	// IsLongRunning is set while a command may work through a whole mailbox, so that its latency says nothing of the server.
	IsLongRunning bool

	monitor  monitor
	options  *Options
	member   *member // nil outside a registry
	backend  *routing.Backend
	local    net.Addr
	product  product.Product
	hostname string // the greeting's first word, which for Cyrus is its name
	lastTag  uint32
	failure  *Error
	closed   bool
}

// Fail marks the connection as failed and closes it. It returns the first failure.
func (c *Conn) Fail(err error) error {
	if c.failure == nil {
		c.failure = &Error{c.Name, err}
		c.recordTimeout(err)
		c.Abort()
	}
	return c.failure
}

// ErrRetired is the failure of a connection that was given up through no fault of the server's.
var ErrRetired = errors.New("the connection was given up")

// Retire disconnects without another byte, which is the one way to cancel a
// command that every server understands.
func (c *Conn) Retire() { _ = c.Fail(ErrRetired) }

// Failure returns why the connection has failed, or nil.
func (c *Conn) Failure() error {
	if c.failure == nil {
		return nil
	}
	return c.failure
}

// Close sends LOGOUT, if that is safe, and disconnects without waiting.
func (c *Conn) Close() {
	if c.closed {
		return
	}
	c.closed = true
	if c.failure == nil && !c.Unfinished {
		c.PutString("z LOGOUT\r\n")
	}
	c.Conn.Close()
	c.member.release()
}

// Within does work on the connection, and cuts the connection if ctx ends first.
func (c *Conn) Within(ctx context.Context, work func() error) error {
	defer context.AfterFunc(ctx, c.Abort)()
	return work()
}

// Product returns what the server is. One that hides its name may be
// [product.Unknown] until after login.
func (c *Conn) Product() product.Product { return c.product }

// LocalHost returns the address, without a port, from which [Dial] connected.
func (c *Conn) LocalHost() string {
	host, _, _ := net.SplitHostPort(c.local.String())
	return host
}
