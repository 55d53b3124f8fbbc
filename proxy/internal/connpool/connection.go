package connpool

import (
	"errors"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/proxy/internal/capability"
	"github.com/imapproxy/imapproxy/routing"
)

// ErrUnexpectedResponse is the failure of a backend that answers a command which was not sent.
var ErrUnexpectedResponse = errors.New("it sent a response that belongs to no command")

// A Connection is an account's connection to a backend, logged in.
type Connection struct {
	*backend.Conn
	// backend is the entry that the connection was opened for. server is the one
	// that took the login, which differs only after a login referral.
	backend, server *routing.Backend
	names           *backend.Names     // nil until a name needs translating
	enabled         capability.Enabled // what has been turned on here
	used            time.Time
	secondary       bool // a second connection, for the length of one command
	// Notifying is the NOTIFY command that is in force, or "".
	Notifying string
	// NotifyGroups is the part of that command which is about other mailboxes than the selected one.
	NotifyGroups string
}

// Backend returns the table's entry that the connection was opened for.
func (c *Connection) Backend() *routing.Backend { return c.backend }

// LastUsed returns when the last command that used the connection began.
func (c *Connection) LastUsed() time.Time { return c.used }

// Names returns how the backend names mailboxes, or nil before [Pool.GetNames].
func (c *Connection) Names() *backend.Names { return c.names }

// IsAlive reads what the backend has sent while nothing was watching. Finding
// out now that it has closed costs a new login. Finding out after a command was
// sent would cost the command.
func (c *Connection) IsAlive() bool {
	for c.Failure() == nil {
		input, err := c.Probe()
		if err == nil && !input {
			return true
		}
		if err == nil {
			err = c.readUnsolicited()
		}
		if err != nil {
			_ = c.Fail(err)
		}
	}
	return false
}

func (c *Connection) readUnsolicited() error {
	head, err := c.Head()
	switch {
	case err != nil:
		return err
	case !head.Untagged():
		return ErrUnexpectedResponse
	}
	return c.Untagged(head)
}
