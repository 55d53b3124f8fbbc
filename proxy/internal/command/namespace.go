package command

import (
	"maps"
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/capability"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
)

// listNamespaces answers from the client's view alone (RFC 2342).
func listNamespaces(s *session.Session, c *session.Command) error {
	if err := c.Args.End(); err != nil {
		return err
	}
	line := []byte("* NAMESPACE")
	for _, class := range []namespace.Class{namespace.Personal, namespace.OtherUsers, namespace.SharedMail} {
		spaces := s.Account().View().Announced(class)
		if len(spaces) == 0 {
			line = append(line, " NIL"...)
			continue
		}
		line = append(line, " ("...)
		for _, space := range spaces {
			line = appendNamespace(line, s.Account(), &space)
		}
		line = append(line, ')')
	}
	return s.OKWith(line)
}

func appendNamespace(line []byte, a *account.Account, space *namespace.Space) []byte {
	text := func(line []byte, text string) []byte {
		return wire.AppendText(line, a.View().EncodeText(text), a.Enabled().Has(capability.UTF8))
	}
	line = text(append(line, '('), space.Prefix)
	line = wire.AppendString(append(line, ' '), space.Delimiter)
	for _, name := range slices.Sorted(maps.Keys(space.Extensions)) {
		line = append(text(append(line, ' '), name), ' ')
		before := byte('(')
		for _, value := range space.Extensions[name] {
			line, before = text(append(line, before), value), ' '
		}
		line = append(line, ')')
	}
	return append(line, ')')
}
