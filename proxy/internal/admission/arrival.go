package admission

import (
	"net"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// Reasons to end a connection that are the same for every protocol.
var (
	ErrTooManyConnections = wire.Bye("UNAVAILABLE", "Too many connections; try again later")
	ErrShutdown           = wire.Bye("UNAVAILABLE", "The server is shutting down")
	ErrKicked             = wire.Bye("", "Disconnected by an administrator")

	ErrLoginTimeout = wire.Bye("", "No login in time")
	ErrAutologout   = wire.Bye("", "Disconnected for inactivity")
	ErrInternal     = wire.Bye("SERVERBUG", "Internal error")
)

// An Arrival is a client that has been let in, as it is handed to its session.
type Arrival struct {
	// ID names the session in logs, and to operators.
	ID       string
	Conn     net.Conn
	Listener *Listener
	Permit   Permit
	// Ended is called by Release.
	Ended func()
}

// Release must be called exactly once, when the session has let go of everything else.
func (a *Arrival) Release() {
	a.Permit.Release()
	a.Ended()
}

// A Stopper is a session that any goroutine may end.
type Stopper interface {
	// Stop ends the session once its commands are answered.
	Stop(reason *wire.ByeError)
	// Abort cuts its connections at once.
	Abort()
}

// evictionGrace is how long an evicted session has to say goodbye.
const evictionGrace = time.Second

// Evict stops a session, but does not wait long for a command to finish.
func Evict(s Stopper, reason *wire.ByeError) {
	s.Stop(reason)
	time.AfterFunc(evictionGrace, s.Abort)
}
