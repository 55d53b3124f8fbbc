package urlfetch

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode/utf8"

	"github.com/imapproxy/imapproxy/imapurl"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// parse reads a URL, relative to base if there is one. An error points at the fault.
func parse(text, base string) (*imapurl.URL, error) {
	read := imapurl.Parse
	if base != "" {
		u, err := parse(base, "")
		if err != nil {
			return nil, err
		}
		read = u.Resolve
	}
	u, err := read(text)
	if fault, ok := errors.AsType[*imapurl.Error](err); ok {
		// The rest may be a password or a token.
		before := printable(text[:fault.Offset])
		return nil, fmt.Errorf("%w\n  %s...\n  %*s^", err, before, utf8.RuneCountInString(before), "")
	}
	return u, err
}

// Explain writes the parts of a URL, and the commands that fetch what it names.
// The URL may be relative if there is a base.
func Explain(w io.Writer, text, base string) error {
	u, err := parse(text, base)
	if err != nil {
		return err
	}
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	row := func(name, value string) {
		if value == "" {
			return
		}
		if printable(value) != value {
			value = strconv.Quote(value)
		}
		fmt.Fprintf(table, "%s\t%s\n", name, value)
	}
	numberRow := func(name string, n uint32) {
		if n != 0 {
			row(name, fmt.Sprint(n))
		}
	}

	row("url", u.String())
	row("names", describe(u))
	row("server", u.Address())
	row("user", u.User)
	row("login", describeLogin(u))
	if u.List != "" {
		row("pattern", u.Mailbox)
	} else {
		row("mailbox", u.Mailbox)
	}
	numberRow("uidvalidity", u.UIDValidity)
	row("search", u.Search)
	numberRow("uid", u.UID)
	row("section", u.Section)
	if u.Partial != nil {
		row("first byte", fmt.Sprint(u.Partial.Offset))
		numberRow("length", u.Partial.Length)
	}
	if !u.Expire.IsZero() {
		row("expires", u.Expire.Format(time.RFC3339))
	}
	row("access", u.Access)
	row("mechanism", u.Mechanism)
	row("token", u.Token)
	for _, command := range commands(u, text) {
		row("command", command)
	}
	return table.Flush()
}

func describe(u *imapurl.URL) string {
	switch {
	case u.Kind() == imapurl.KindServer:
		return "a server"
	case u.List == "LSUB":
		return "a list of subscribed mailboxes"
	case u.List != "":
		return "a list of mailboxes"
	case u.Kind() == imapurl.KindMailbox:
		return "a mailbox"
	case u.Kind() == imapurl.KindSearch:
		return "the messages that match a search"
	case u.Section != "":
		return "a part of a message"
	default:
		return "a message"
	}
}

func describeLogin(u *imapurl.URL) string {
	switch {
	case u.Token != "":
		return "as anyone whom the access identifier allows"
	case u.User == "" && u.Auth == imapurl.AnyAuth:
		return "by any mechanism, or else anonymous"
	case isAnonymous(u):
		return "anonymous"
	case u.Auth == "" || u.Auth == imapurl.AnyAuth:
		return "by any mechanism"
	default:
		return "by " + strings.ToUpper(u.Auth)
	}
}

func commands(u *imapurl.URL, text string) []string {
	examine := string(wire.Command("EXAMINE", u.MailboxUTF7()))
	switch {
	case u.Token != "":
		return []string{string(wire.AppendString([]byte("URLFETCH "), text))}
	case u.Access != "":
		return []string{string(wire.AppendString([]byte("GENURLAUTH "), text)) + " INTERNAL"}
	case u.Kind() == imapurl.KindServer, u.Kind() == imapurl.KindList:
		return []string{string(wire.Command(cmp.Or(u.List, "LIST"), "", cmp.Or(u.MailboxUTF7(), "*")))}
	case u.Kind() == imapurl.KindMessage:
		return []string{examine, fetchCommand(u)}
	default:
		return []string{examine, searchCommand(u)}
	}
}
