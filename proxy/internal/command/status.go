package command

import (
	"slices"
	"strconv"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/extension"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
)

func mailboxStatus(s *session.Session, c *session.Command) error {
	arg, err := readMailbox(c)
	if err != nil {
		return err
	}
	items := readStatusItems(c.Args.Space())
	if err := c.Args.End(); err != nil {
		return err
	}
	a := s.Account()
	a.EnableImpliedCondstore("STATUS", arg.after)
	m, err := a.Mailboxes.Locate(arg.name, access.Read)
	if err != nil {
		return err
	}
	if answersStatus(m.Connection, items) {
		return s.ForwardAbout(&m, arg.before, arg.after)
	}
	if err := s.Drain(); err != nil {
		return err
	}
	values, status, err := supplyStatus(a, m.Connection, m.BackendName, items)
	if err != nil {
		return err
	}
	if status.OK() {
		s.Output().PutLine(append(s.AppendMailbox([]byte("* STATUS "), arg.name), values...))
	}
	return s.ReplyAbout(&m, status)
}

// maxStatusItemBytes bounds all the items of one request, which LIST repeats for each mailbox.
// Those that are standardized come to less than 150 bytes.
const maxStatusItemBytes = 512

func readStatusItems(p *wire.Parser) (items []string) {
	size := 0
	p.List(func() {
		item := p.Keyword()
		if items, size = append(items, item), size+len(item)+1; size > maxStatusItemBytes {
			p.Fail("there are too many status items")
		}
	})
	if len(items) == 0 {
		p.Fail("no status item is named")
	}
	return items
}

func statusCommand(backendName string, items []string) []byte {
	return append(wire.Command("STATUS", backendName), " ("+strings.Join(items, " ")+")"...)
}

// lacksStatusItem reports whether a backend would answer BAD to an item that is
// right for the client to ask.
func lacksStatusItem(c *backend.Capabilities, item string) bool {
	switch item {
	case "DELETED":
		return !c.Has("IMAP4REV2") && !c.Has("QUOTA=RES-MESSAGE")
	case "SIZE":
		return !c.Has("IMAP4REV2") && !c.Has("STATUS=SIZE")
	case "HIGHESTMODSEQ":
		return !extension.Supports(c, "CONDSTORE")
	case "MAILBOXID":
		return !c.Has("OBJECTID")
	case extension.AppendLimit:
		return !c.Has(extension.AppendLimit) // With a value, it is the same for every mailbox.
	}
	return false
}

// answersStatus reports whether a backend can be asked for some items as they are.
func answersStatus(c *connpool.Connection, items []string) bool {
	return !garblesStatus(c, items) && !slices.ContainsFunc(items, func(item string) bool { return lacksStatusItem(c.Capabilities, item) })
}

func garblesStatus(c *connpool.Connection, items []string) bool {
	return len(items) > 1 && slices.Contains(items, "MAILBOXID") && c.Product().Quirks().GarblesMailboxID
}

// supplyStatus returns what follows the name in a STATUS response, for a backend
// that lacks some of the items. One that cannot be made up for is left out.
func supplyStatus(a *account.Account, c *connpool.Connection, backendName string, items []string) (string, wire.Status, error) {
	var values []string
	native := slices.DeleteFunc(slices.Clone(items), func(item string) bool { return lacksStatusItem(c.Capabilities, item) })
	asked := native
	if len(native) == 0 {
		asked = []string{"UIDVALIDITY"} // Only to learn that the user may ask.
	}
	commands := [][]byte{statusCommand(backendName, asked)}
	if others := slices.DeleteFunc(slices.Clone(asked), func(item string) bool { return item == "MAILBOXID" }); garblesStatus(c, asked) && len(others) > 0 {
		commands = [][]byte{statusCommand(backendName, others), statusCommand(backendName, []string{"MAILBOXID"})}
	}
	statuses, err := c.DoAll(commands, backend.Claim{Word: "STATUS", Read: func(p *wire.Parser) error {
		p.AString()
		p.Space().List(func() {
			if item, value := p.Keyword(), p.Space().Value(); slices.Contains(native, item) {
				values = append(values, item+" "+string(value))
			}
		})
		return nil
	}})
	if err != nil {
		return "", wire.Status{}, err
	}
	status := statuses[0]
	lacked := func(item string) bool { return slices.Contains(items, item) && !slices.Contains(native, item) }
	if lacked("HIGHESTMODSEQ") {
		values = append(values, "HIGHESTMODSEQ 0") // RFC 7162 3.1.7
	}
	if lacked(extension.AppendLimit) {
		limit, stated := c.Capabilities.Value(extension.AppendLimit)
		if !stated {
			limit = "NIL"
		}
		values = append(values, extension.AppendLimit+" "+limit)
	}
	if status.OK() && lacked("DELETED") {
		err = a.Connections.WithSelected(c, backendName, true, func(c *backend.Conn, _ backend.Selection) error {
			deleted, err := c.Search("DELETED")
			values = append(values, "DELETED "+strconv.Itoa(deleted.Len()))
			return err
		})
		if refusal, refused := cluster.AsRefusal(err); refused {
			status, err = refusal, nil
		}
	}
	return " (" + strings.Join(values, " ") + ")", status, err
}
