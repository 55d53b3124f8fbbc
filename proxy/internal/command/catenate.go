package command

import (
	"strings"

	"github.com/imapproxy/imapproxy/imapurl"
	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
)

// maxURLs bounds the URLs of one CATENATE whose encoding is cached for an error.
const maxURLs = 1000

func badURL(text, why string) error {
	return wire.Status{Kind: "NO", Code: "BADURL", Args: escapeBrackets(text), Text: why}
}

// escapeBrackets keeps a URL from ending its response code.
func escapeBrackets(url string) string {
	return strings.NewReplacer("[", "%5B", "]", "%5D").Replace(url)
}

// addURL adds a part of a CATENATE (RFC 4469). A backend is given a URL of its
// own mail. Any other is fetched here, and goes to it as text.
func (u *upload) addURL(text string) error {
	a, base := u.account, &imapurl.URL{}
	if a.Selected().Connection != nil {
		base.Mailbox, _ = a.View().Text(a.Selected().Name)
	}
	url, err := base.Resolve(text)
	switch {
	case err != nil || url.Kind() != imapurl.KindMessage:
		return badURL(text, "That is not the URL of a message")
	case url.Token != "":
		return u.addAuthorizedURL(text)
	case url.User != "" && !a.IsUser(url.User):
		return badURL(text, "The URL is another user's")
	}
	from, err := a.Mailboxes.Parse(a.View().EncodeText(url.Mailbox), access.Read)
	if err == nil {
		err = a.Mailboxes.Lookup(&from)
	}
	if err == nil && !from.IsReferred() {
		err = a.Mailboxes.Open(&from)
	}
	switch {
	case wire.IsBye(err) || cluster.IsUnavailable(err):
		return err
	case err != nil || from.Connection == nil:
		return badURL(text, "No such mailbox")
	case from.Connection.Backend().Name != u.to.Connection.Backend().Name:
		return u.addFetchedPart(text, url, &from)
	}
	return u.addLocalURL(text, url, &from)
}

// addLocalURL adds a part that the destination's own backend holds.
func (u *upload) addLocalURL(text string, url *imapurl.URL, from *locator.Mailbox) error {
	local := imapurl.URL{UIDValidity: url.UIDValidity, UID: url.UID, Section: url.Section, Partial: url.Partial}
	if err := local.SetMailboxUTF7(from.BackendName); err != nil {
		return badURL(text, "No such mailbox")
	}
	if u.urls == nil || len(u.urls) >= maxURLs {
		u.urls = map[string]string{}
	}
	u.urls[local.String()] = text
	u.text = wire.AppendString(append(u.text, "URL "...), local.String())
	if len(u.text) > u.account.Limits().Line { // A relative URL grows by the whole name of its mailbox.
		u.account.Hit("line")
		return wire.No("TOOBIG", "There are too many parts")
	}
	return nil
}

func (u *upload) clientURL(backendURL string) string {
	if text, ok := u.urls[strings.Trim(backendURL, `"`)]; ok {
		return escapeBrackets(text)
	}
	return backendURL
}

// announceText begins a part that the proxy supplies.
func (u *upload) announceText(literal wire.Literal) (bool, error) {
	u.text = append(u.text, "TEXT "...)
	return u.announce(literal)
}

// addFetchedPart streams a part from another backend.
func (u *upload) addFetchedPart(text string, url *imapurl.URL, from *locator.Mailbox) error {
	partial := ""
	if r := url.Partial; r != nil {
		whole := imapurl.Range{Offset: r.Offset, Length: r.Length}
		if whole.Length == 0 {
			whole.Length = 1<<32 - 1 - r.Offset
		}
		partial = "<" + whole.String() + ">"
	}
	err := u.account.Connections.WithSelected(from.Connection, from.BackendName, true, func(c *backend.Conn, selection backend.Selection) error {
		if url.UIDValidity != 0 && url.UIDValidity != selection.UIDValidity {
			return transfer.ErrGone
		}
		return (&transfer.Source{Conn: c}).Part(url.UID, url.Section, partial, u.to.Connection.Conn, u.announceText)
	})
	switch _, refused := cluster.AsRefusal(err); {
	case !refused:
		return err
	case u.answered():
		return nil
	}
	return badURL(text, "No such message or part")
}

// addAuthorizedURL streams the part that a URLAUTH URL names.
func (u *upload) addAuthorizedURL(text string) error {
	from, backendURL, err := u.account.Mailboxes.LocateURL(text)
	if err == nil && from == u.to.Connection {
		from, err = u.account.Connections.ConnectSecondary(from)
	}
	found := false
	if err == nil {
		err = fetchURL(from.Conn, wire.AppendString(nil, backendURL), func(_ []byte, literal wire.Literal) error {
			if found = literal.Present(); !found {
				return nil
			}
			return u.streamPart(from.Conn, literal.Size)
		})
	}
	if !found && !wire.IsBye(err) && !cluster.IsUnavailable(err) {
		return badURL(text, "The URL is not valid")
	}
	return err
}

// streamPart copies the literal that comes next on from, and reads the rest of its response.
func (u *upload) streamPart(from *backend.Conn, size int64) error {
	asked, err := u.announceText(wire.Literal{Size: size})
	if !asked {
		from.Retire()
		return err
	}
	if _, err := from.CopyLiteral(u.to.Connection.Conn.Conn, size); err != nil {
		u.to.Connection.Retire() // It must not store half a part.
		return from.Fail(err)
	}
	return from.Relay(nil)
}
