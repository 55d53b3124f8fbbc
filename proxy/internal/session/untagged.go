package session

import (
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/netio"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/capability"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
)

// An untaggedRouter relays, rewrites or discards the backends' untagged responses.
// The connection pool calls it during any command, so it never sends one itself.
type untaggedRouter struct {
	client   *netio.Conn
	account  *account.Account
	mailbox  *Mailbox
	idler    *idler
	pipeline *pipeline
	commands *Commands
	command  *Command
}

// route passes on, rewrites or drops a response that no command of the
// proxy's own has claimed.
func (u *untaggedRouter) route(c *connpool.Connection, head wire.Head) error {
	fromSelected := c == u.account.Selected().Connection
	if fromSelected && !u.pipeline.busy() && isOneOf(head, "EXPUNGE", "VANISHED") {
		u.command.renumbered = true
	}
	switch {
	case head.IsText():
		return u.routeStatus(c, head)
	case head.Number != nil && !fromSelected:
		return c.Relay(nil)
	case head.Number != nil:
		return u.mailbox.relayNumbered(c, head)
	case fromSelected && head.Is("VANISHED"):
		return u.mailbox.relayVanished(c)
	case fromSelected && len(u.mailbox.selection.expunged) > 0 && isOneOf(head, "SEARCH", "ESEARCH", "SORT", "THREAD"):
		return u.mailbox.relayResult(c, head)
	case isOneOf(head, "STATUS", "ACL", "LISTRIGHTS", "MYRIGHTS", "METADATA", "QUOTAROOT", "QUOTA"):
		return u.routeWithName(c, head)
	case isOneOf(head, "CAPABILITY", "ENABLED", "ID", "NAMESPACE", "LIST", "LSUB"):
		return c.Relay(nil) // The proxy has its own answers to these.
	case fromSelected || c == u.account.Connections.Pipelined && u.pipeline.holds(u.commands.Other) && !isOneOf(head, "FLAGS", "VANISHED"):
		return c.Relay(u.client)
	}
	return c.Relay(nil)
}

func isOneOf(head wire.Head, words ...string) bool { return slices.ContainsFunc(words, head.Is) }

func (u *untaggedRouter) routeStatus(c *connpool.Connection, head wire.Head) error {
	_, status, err := c.ReadStatus(head)
	if c == u.account.Selected().Connection {
		u.mailbox.selection.recordStatus(status)
	}
	switch {
	case err != nil:
		return err
	case status.Code == "HIGHESTMODSEQ" && len(u.mailbox.selection.expunged) > 0: // It would cover expunges that the client has not received.
	case status.Kind == "PREAUTH" || status.Code == "CAPABILITY" || status.Code == "REFERRAL":
	case status.Kind == "BAD" && status.Code == "":
		// The proxy has checked each tag. Servers send this for the CRLF that ends
		// an APPEND which was called off.
	case status.Code == "UNSEEN" && u.account.Enabled().Has(capability.Rev2):
	case (status.Code == "HIGHESTMODSEQ" || status.Code == "NOMODSEQ") && u.account.Enabled().LacksModSeq(c.Capabilities):
	case status.Code == "CLOSED":
		if c == u.account.Selected().Connection && u.mailbox.selection.closing {
			u.mailbox.selection.closing = false
			putUntagged(u.client, status)
		}
	case status.Code == "INPROGRESS": // It is not offered, and may name a tag of the proxy's own (RFC 9585).
		putUntagged(u.client, wire.Status{Kind: "OK", Text: status.Text})
	case status.Code == "NOTIFICATIONOVERFLOW":
		c.Notifying = "" // From now on the mailbox is polled.
		if c.Events != nil {
			c.Events.Overflowed = true
		}
	case c == u.account.Selected().Connection || status.Code == "ALERT" || status.Code == "COPYUID" || status.Code == "" && u.isWaitingFor(c):
		putUntagged(u.client, status)
	}
	return nil
}

// isWaitingFor reports whether a backend has a command of the client's. During IDLE, its words keep the connection alive.
func (u *untaggedRouter) isWaitingFor(c *connpool.Connection) bool {
	return c == u.account.Connections.Pipelined || u.idler.active != nil && c == u.idler.active.connection
}

// routeWithName rewrites a response that starts with a mailbox or a quota root.
func (u *untaggedRouter) routeWithName(c *connpool.Connection, head wire.Head) error {
	line := append(append([]byte("* "), head.Word...), ' ')
	quota, quotaRoot, isStatus := head.Is("QUOTA"), head.Is("QUOTAROOT"), head.Is("STATUS")
	held, err := c.Hold(nil)
	if err != nil {
		return err
	}
	p := backend.AfterHead(held)
	name, known := p.AString(), true
	if isStatus && c.Events != nil && u.pipeline.about(c, name) == nil {
		c.Events.Push(held)
		return nil
	}
	if quota {
		name = u.clientQuotaRoot(c, name)
	} else {
		name, known = u.clientName(c, name)
	}
	line = appendMailbox(u.account, line, name)
	for quotaRoot && p.Accept(' ') {
		line = wire.AppendAString(append(line, ' '), u.clientQuotaRoot(c, p.AString()))
	}
	if p.Err() != nil {
		return c.Fail(p.Err())
	}
	if known {
		u.client.PutLine(append(line, p.Rest()...))
	}
	return nil
}

// clientName translates a backend's name of a mailbox. A reply to a command
// echoes the client's own encoding.
func (u *untaggedRouter) clientName(c *connpool.Connection, backendName string) (string, bool) {
	if backendName == "" {
		return "", true // The server itself, in METADATA.
	}
	if about := u.pipeline.about(c, backendName); about != nil {
		return about.ClientName, true
	}
	return u.account.Mailboxes.ClientName(c, backendName)
}

// clientQuotaRoot echoes the client's encoding of a root that it has named as a mailbox.
func (u *untaggedRouter) clientQuotaRoot(c *connpool.Connection, root string) string {
	if about := u.pipeline.about(c, root); about != nil && strings.HasSuffix(about.command.Name(), "QUOTA") {
		return about.ClientName
	}
	return u.account.Mailboxes.ClientQuotaRoot(c, root)
}
