package command

import (
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
)

// bboardPrefix returns the prefix of the first shared namespace. RFC 1176's
// bulletin boards are the shared mailboxes, named without it.
func bboardPrefix(view *namespace.View) (string, bool) {
	spaces := view.Spaces(namespace.SharedMail)
	if len(spaces) == 0 {
		return "", false
	}
	return spaces[0].Prefix, true
}

// bboard is RFC 1176's SELECT for a bulletin board.
func bboard(s *session.Session, c *session.Command) error {
	clientName := c.Args.Space().AString()
	if err := c.Args.End(); err != nil {
		return err
	}
	view := s.Account().View()
	prefix, ok := bboardPrefix(view)
	text, err := view.DecodeText(clientName)
	// A board of another shared namespace goes by its whole name.
	if name, whole := view.ParseText(text); err == nil && (whole != nil || name.Owner() != "" || strings.HasPrefix(text, prefix)) {
		clientName = view.EncodeText(prefix + text)
	}
	if name, err := view.Parse(clientName); !ok || err == nil && name.Owner() != "" {
		clientName = "" // There is no such board, but the selected mailbox must still be left.
	}
	return selectByName(s, clientName, false, nil)
}
