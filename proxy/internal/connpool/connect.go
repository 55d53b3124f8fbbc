package connpool

import (
	"errors"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/routing"
)

// Use readies a connection for the current command. A backend that still owes
// replies keeps the longest timeout that any of its commands needs.
func (p *Pool) Use(c *Connection) {
	request, timeout := p.env.Request, p.env.Limits().BackendTimeout
	if request.Slow {
		timeout = p.env.Limits().SlowCommandTimeout
	}
	if c.used = request.Began; c != p.Pipelined || timeout > c.ReadTimeout {
		c.ReadTimeout = timeout
	}
	c.IsLongRunning = request.Slow || c == p.Pipelined && c.IsLongRunning
}

// Connected returns the pool's connection to a backend, or nil if it has none.
func (p *Pool) Connected(backendName string) *Connection {
	for _, c := range p.connections {
		if c.backend.Name == backendName && !c.secondary {
			return c
		}
	}
	return nil
}

// Connect returns the pool's connection to a backend, and opens it if need be.
func (p *Pool) Connect(b *routing.Backend) (*Connection, error) {
	if c := p.Pipelined; c != nil && c.backend.Name == b.Name && p.isEnabledOn(c) {
		return c, nil
	}
	c, err := p.reuse(b)
	if c == nil && err == nil {
		c, err = p.openConnection(b)
	}
	if err != nil {
		return nil, err
	}
	if p.Use(c); c.Unfinished {
		return c, nil
	}
	return c, p.enableOn(c)
}

// ConnectHome is Connect for the user's home backend.
func (p *Pool) ConnectHome() (*Connection, error) {
	if b := p.env.Table.Backend(p.env.Home); b != nil {
		return p.Connect(b)
	}
	return nil, cluster.ErrUnavailable
}

// reuse returns the connection to a backend, or nil if there is no good one.
func (p *Pool) reuse(b *routing.Backend) (*Connection, error) {
	if err := p.RequireDrained(); err != nil {
		return nil, err
	}
	c := p.Connected(b.Name)
	if c == nil || c == p.Selected.Connection || c.Unfinished {
		return c, nil
	}
	if c.backend.Address == b.Address && (p.isNeeded(c) || p.env.Cluster.Registry().GetHangFailure(c.server) == nil) && c.IsAlive() {
		return c, nil
	}
	p.drop(c)
	return nil, nil //nolint:nilnil // Having none is no error.
}

// ConnectSecondary returns a second connection to c's backend, with nothing selected. It
// is closed after the current command.
func (p *Pool) ConnectSecondary(c *Connection) (*Connection, error) {
	for _, secondary := range p.connections {
		if secondary.secondary && secondary.backend.Name == c.backend.Name && secondary.Failure() == nil {
			return secondary, nil
		}
	}
	secondary, err := p.openConnection(c.backend)
	if err != nil {
		return nil, err
	}
	p.Use(secondary)
	secondary.secondary, secondary.Unclaimed = true, nil
	return secondary, nil
}

// WithoutCommand returns c, or a secondary one if c is in the middle of a command.
func (p *Pool) WithoutCommand(c *Connection) (*Connection, error) {
	if c.Unfinished {
		return p.ConnectSecondary(c)
	}
	return c, nil
}

// WithoutSelection returns a connection to c's backend on which any mailbox
// may be opened. The caller leaves none selected.
func (p *Pool) WithoutSelection(c *Connection) (*Connection, error) {
	if c == p.Selected.Connection {
		return p.ConnectSecondary(c)
	}
	return p.WithoutCommand(c)
}

// openConnection opens one more connection for a user who has logged in.
func (p *Pool) openConnection(b *routing.Backend) (*Connection, error) {
	c, _, err := p.dialer.Dial(b, p.env.User)
	return c, p.finishDial(b, c, err)
}

// finishDial keeps the connection that the dialer has opened, or turns its error into an answer.
func (p *Pool) finishDial(b *routing.Backend, c *Connection, err error) error {
	if err == nil {
		p.Add(c)
		return nil
	}
	if errors.Is(err, cluster.ErrUnavailable) {
		return err
	}
	p.env.Log.Warn("cannot open a backend", zap.String("backend", b.Name), zap.Error(err))
	refusal, ok := errors.AsType[*backend.Refusal](err)
	if !ok {
		return err
	}
	if refusal.Account && b.Name != p.env.Home && !p.env.User.HasActor() {
		return wire.No(refusal.Code, refusal.Text)
	}
	if refusal.Code != "REFERRAL" && (b.Name == p.env.Home || !p.env.User.UsesMaster(b) && (p.env.User.HasToken() || p.isRefusedAtHome())) {
		return errStaleLogin.Because(err)
	}
	p.dialer.refusedBy = append(p.dialer.refusedBy, b.Name)
	return cluster.ErrUnavailable
}

// isRefusedAtHome distinguishes a password that has been changed since the login from a
// backend that does not know the user. It tries once in a session.
func (p *Pool) isRefusedAtHome() bool {
	home := p.env.Table.Backend(p.env.Home)
	if home == nil || len(p.dialer.refusedBy) > 0 {
		return false
	}
	c, _, err := p.dialer.Dial(home, p.env.User)
	if err == nil {
		c.Close()
	}
	refusal, refused := errors.AsType[*backend.Refusal](err)
	return refused && refusal.Code != "REFERRAL"
}

// GetNames returns c's name translator, and sends NAMESPACE if there is none yet.
func (p *Pool) GetNames(c *Connection) (*backend.Names, error) {
	if c.names != nil {
		return c.names, nil
	}
	if err := p.RequireDrained(); err != nil {
		return nil, err
	}
	idle, err := p.WithoutCommand(c)
	if err != nil {
		return nil, err
	}
	err = p.dialer.DiscoverNames(idle)
	c.names = idle.names
	return c.names, err
}

// WithSelected selects a mailbox on c's backend for the length of work, and
// leaves the client's own selection as it is. A backend's refusal is a [wire.Status].
func (p *Pool) WithSelected(c *Connection, backendName string, readOnly bool, work func(*backend.Conn, backend.Selection) error) error {
	c, err := p.WithoutSelection(c)
	if err != nil {
		return err
	}
	selection, err := c.Select(backendName, readOnly)
	if err == nil {
		err = work(c.Conn, selection)
		_ = c.Unselect() // If this fails the connection is dropped, and the work is done all the same.
	}
	if status, ok := cluster.AsRefusal(err); ok {
		return status
	}
	return err
}

var errStaleLogin = wire.Bye("EXPIRED", "Your credentials are no longer accepted; please log in again")
