package urlfetch

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/imapurl"
	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// list writes the URL and the name of each mailbox that matches. A pattern that
// is only a wildcard is tried in every namespace, as the draft's section 5 says.
func (c *conn) list(w io.Writer, u *imapurl.URL) error {
	verb, pattern := cmp.Or(u.List, "LIST"), cmp.Or(u.MailboxUTF7(), "*")
	command := verb
	if c.can("MAILBOX-REFERRALS") {
		command = "R" + verb
	}
	prefixes := []string{""}
	if (pattern == "*" || pattern == "%") && c.can("NAMESPACE") {
		err := c.Must([]byte("NAMESPACE"), backend.Claim{Word: "NAMESPACE", Read: func(p *wire.Parser) error {
			for _, space := range namespace.ParseSpaces(p) {
				prefixes = append(prefixes, space.Prefix)
			}
			return nil
		}})
		if err != nil {
			return err
		}
	}

	var names []string
	for i, prefix := range prefixes {
		covered := slices.ContainsFunc(names, func(name string) bool { return name != prefix && strings.HasPrefix(name, prefix) })
		if covered || slices.Contains(prefixes[:i], prefix) {
			continue
		}
		err := c.Must(wire.Command(command, prefix, pattern), backend.Claim{Word: verb, Read: func(p *wire.Parser) error {
			p.Value()
			p.Space().Value()
			names = append(names, p.Space().Pattern())
			return nil
		}})
		// A server may refuse to enumerate its users (RFC 2342 example 5.8).
		if _, refused := errors.AsType[wire.Status](err); err != nil && (!refused || prefix == "") {
			return err
		}
	}

	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		row := imapurl.URL{User: u.User, Auth: u.Auth, Host: u.Host}
		if row.SetMailboxUTF7(name) != nil {
			row.Mailbox = name
		}
		if _, err := fmt.Fprintf(w, "%s\t%s\n", &row, printable(row.Mailbox)); err != nil {
			return err
		}
	}
	return nil
}
