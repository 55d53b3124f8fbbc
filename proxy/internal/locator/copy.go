package locator

import (
	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
)

// A Copier is [transfer.Copy] or [transfer.CopyExactly].
type Copier func(*transfer.Source, wire.UIDSet, *backend.Conn, string) (transfer.Result, error)

// Copy copies messages to a mailbox. It uses across if that is on another backend.
// The result names only copies that may be acknowledged, so the caller may remove their originals.
func (l *Locator) Copy(across Copier, source *transfer.Source, uids wire.UIDSet, to *Mailbox) (transfer.Result, error) {
	result, err := l.copyMessages(across, source, uids, to)
	if len(result.Sources) > 0 {
		if err := l.env.AwaitStandby(to.Name, false); err != nil {
			return transfer.Result{}, err
		}
	}
	return result, err
}

func (l *Locator) copyMessages(across Copier, source *transfer.Source, uids wire.UIDSet, to *Mailbox) (transfer.Result, error) {
	if source.Name == to.Connection.Name {
		return transfer.CopyWithin(source, uids, to.BackendName)
	}
	c, err := l.pool.WithoutSelection(to.Connection)
	if err != nil {
		return transfer.Result{}, err
	}
	defer c.SetWaiting(source.Progress)() // Cyrus stores a whole MULTIAPPEND before it responds.
	result, err := across(source, uids, c.Conn, to.BackendName)
	l.env.Cluster.Metrics().Transferred.Add(float64(result.Sources.Len()))
	return result, err
}

// CheckRemovable refuses to move messages out of a mailbox where that could
// only leave duplicates. It reports whether the mailbox may be deleted too.
func CheckRemovable(c *backend.Conn, backendName string) (deletable bool, err error) {
	if !c.Capabilities.Has("UIDPLUS") {
		// A plain EXPUNGE would take other deleted messages too.
		return false, wire.No("CANNOT", "The mailbox's server cannot remove single messages; copy them instead")
	}
	removable, deletable, err := c.MayRemove(backendName)
	if err == nil && !removable {
		err = access.ErrNoPerm
	}
	return deletable, err
}

// RefusalAbout returns the backend's refusal in an error from the proxy's own
// work on a mailbox, ready for [Locator.Review]. Any other error is returned as it is.
func (l *Locator) RefusalAbout(m *Mailbox, cause error) (wire.Status, error) {
	status, refused := cluster.AsRefusal(cause)
	if !refused {
		return status, cause
	}
	if l.MustReview(m, status) {
		return status, l.Open(m) // The work may have cost the connection that the review needs.
	}
	return status, nil
}
