package across

import (
	"regexp"
	"strings"

	"github.com/imapproxy/imapproxy/test/lab"
)

// onServer turns a name or a pattern such as A/B into the plain server's spelling, which the proxy has too.
func (m *model) onServer(name string) string {
	if name == "INBOX" {
		return name
	}
	return m.server.Personal + strings.ReplaceAll(name, "/", m.server.Delimiter)
}

// argument encodes a name as an atom, a quoted string or a literal.
func (m *model) argument(name string) string {
	if name == "INBOX" {
		name = pickOne(m, "INBOX", "INBOX", "inbox")
	}
	switch n := m.IntN(5); {
	case n == 0:
		return lab.Literal(name)
	case n < 3 && !strings.Contains(name, " "):
		return name
	}
	return lab.Quote(name)
}

var modelVerb = regexp.MustCompile(`^(UID )?[A-Z]+`)

// garble returns a way to vary letter case, and for Dovecot, which accepts it, spacing.
func (m *model) garble() func(command string) string {
	lower, spaced := m.IntN(4) == 0, m.IntN(4) == 0 && m.product.is("Dovecot")
	return func(command string) string {
		verb := modelVerb.FindString(command)
		rest := command[len(verb):]
		if lower {
			verb = strings.ToLower(verb)
		}
		if spaced {
			rest = " " + rest
		}
		return verb + rest
	}
}
