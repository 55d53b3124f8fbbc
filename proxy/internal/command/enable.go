package command

import (
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend/extension"
	"github.com/imapproxy/imapproxy/proxy/internal/capability"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
)

func enable(s *session.Session, c *session.Command) error {
	p, a := &c.Args, s.Account()
	var names []string
	for more := true; more; more = len(p.Rest()) > 0 {
		names = append(names, p.Space().Keyword())
	}
	if err := p.End(); err != nil {
		return err
	}
	if err := s.Drain(); err != nil {
		return err
	}
	var enabled extension.List
	for _, name := range names {
		if extensions := capability.EnabledBy(name); extensions != 0 && !enabled.Has(name) && s.Capabilities().Has(name) {
			a.Enable(extensions)
			enabled += extension.List(" " + strings.Replace(name, "REV", "rev", 1))
		}
	}
	if err := a.Connections.EnableOnSelected(); err != nil {
		return err
	}
	return s.OKWith([]byte("* ENABLED" + enabled))
}
