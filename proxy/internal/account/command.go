package account

import (
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/routing"
)

// Begin fixes the current table for a command. It returns [ErrMoved] as Refresh does.
func (a *Account) Begin() error {
	for !a.claims.Begin(a.env.Table) {
		if err := a.Refresh(); err != nil {
			return err
		}
	}
	return nil
}

// Finish records that no command is running.
func (a *Account) Finish() {
	a.env.PublishChanges()
	a.claims.Finish()
}

// AwaitRelease finishes the current command, and waits at most timeout until no
// move holds name. The command must then begin again.
func (a *Account) AwaitRelease(name namespace.Name, timeout time.Duration) error {
	a.Finish()
	if !a.env.Cluster.Tables().AwaitRelease(a.env.Context, name, timeout) {
		a.Hit("hold_timeout")
		return wire.No("UNAVAILABLE", "This mail is being moved; try again later")
	}
	return nil
}

// IsWorkingIn is [hold.Claims.IsWorkingIn]. Any goroutine may call it.
func (a *Account) IsWorkingIn(h routing.Hold) bool { return a.claims.IsWorkingIn(h) }
