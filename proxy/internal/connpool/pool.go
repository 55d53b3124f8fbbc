// Package connpool opens, reuses and closes one session's IMAP connections to backends.
//
// A [Pool] belongs to one goroutine at a time, except for the methods that say
// otherwise. It sends credentials only to backends that the table names. It never
// reads the replies to pipelined commands: it returns [ErrPipelineBusy] instead.
package connpool

import (
	"errors"
	"sync"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/netio"
	"github.com/imapproxy/imapproxy/proxy/internal/sessionenv"
)

// ErrPipelineBusy stops a command that needs a round trip of its own while
// earlier commands await replies. The command has had no effect: the caller
// drains its pipeline, and runs the command again.
var ErrPipelineBusy = errors.New("earlier commands await replies")

// A Pool is one session's IMAP connections to backends.
type Pool struct {
	// Pipelined is the connection that owes replies to earlier commands, or nil.
	Pipelined *Connection
	// Selected is the client's selected mailbox.
	Selected Selection
	// Unsolicited consumes the untagged responses that no command claims. If it is nil, they are discarded.
	Unsolicited func(*Connection, wire.Head) error
	// Parker, if set, is detached from its event loop before work that may block.
	Parker *netio.Parker

	env    *sessionenv.Env
	dialer Dialer
	traced bool
	// unreported is the failure of a closed connection, until CloseFailed returns it.
	unreported error

	// mu guards writes to connections, and reads by other goroutines.
	mu          sync.Mutex
	connections []*Connection
}

// A Selection is the mailbox that is selected for the client. It is zero when there is none.
type Selection struct {
	Connection  *Connection
	Name        namespace.Name
	BackendName string
	ReadOnly    bool
}

// New returns an empty Pool.
func New(env *sessionenv.Env) *Pool { return &Pool{env: env, dialer: Dialer{env: env}} }

// Dialer returns the dialer of the pool's connections.
func (p *Pool) Dialer() *Dialer { return &p.dialer }

// BackendNames returns the backend of each connection. Any goroutine may call it.
func (p *Pool) BackendNames() (names []string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, c := range p.connections {
		names = append(names, c.Name)
	}
	return names
}

// RequireDrained precedes a round trip of the proxy's own. It returns
// [ErrPipelineBusy], or the end of the session if the selected connection has failed.
func (p *Pool) RequireDrained() error {
	if p.Pipelined != nil {
		return ErrPipelineBusy
	}
	if p.Parker != nil {
		p.Parker.Detach()
	}
	failure, selected := p.CloseFailed()
	if selected {
		return SelectedLost(failure)
	}
	p.unreported = failure
	return nil
}

var errSelectedLost = wire.Bye("UNAVAILABLE", "The server of the selected mailbox is unavailable")

// SelectedLost returns the end of a session whose selected connection has failed with failure.
func SelectedLost(failure error) error {
	if alert := LastAlert(failure); alert != "" {
		return wire.Bye("ALERT", alert).Because(failure)
	}
	return errSelectedLost.Because(failure)
}

// LastAlert returns the text of a backend's BYE [ALERT] in failure, or "".
func LastAlert(failure error) string {
	if bye, ok := errors.AsType[*backend.ByeError](failure); ok && bye.Bye.Code == "ALERT" {
		return bye.Bye.Text
	}
	return ""
}

// publish makes a change to the fields that other goroutines read.
func (p *Pool) publish(change func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change()
}
