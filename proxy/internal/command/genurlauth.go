package command

import (
	"cmp"
	"errors"
	"strings"

	"github.com/imapproxy/imapproxy/imapurl"
	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
)

func genURLAuth(s *session.Session, c *session.Command) error {
	type request struct{ url, mechanism string }
	p := &c.Args
	var requests []request
	for more := true; more; more = len(p.Rest()) > 0 {
		requests = append(requests, request{p.Space().AString(), p.Space().Keyword()})
	}
	if err := cmp.Or(s.Drain(), p.End()); err != nil {
		return err
	}
	line := []byte("* GENURLAUTH")
	for _, r := range requests {
		verifier, err := authorizeURL(s.Account(), r.url, r.mechanism)
		if err != nil {
			return err
		}
		line = wire.AppendString(append(line, ' '), r.url+verifier)
	}
	return s.OKWith(line)
}

// authorizeURL returns what a URL's backend adds to it.
func authorizeURL(a *account.Account, text, mechanism string) (verifier string, err error) {
	// Only its owner may authorize a URL (RFC 4467 section 7). A backend's way of
	// saying so would disclose where another user is routed.
	if url, err := imapurl.Parse(text); err != nil || !a.IsUser(url.User) {
		return "", locator.ErrBadURL
	}
	c, backendURL, err := a.Mailboxes.LocateURL(text)
	if errors.Is(err, access.ErrNoMailbox) {
		err = locator.ErrBadURL
	}
	if err != nil {
		return "", err
	}
	var signed string
	status, err := c.Do(append(wire.AppendString([]byte("GENURLAUTH "), backendURL), " "+mechanism...), backend.Claim{Word: "GENURLAUTH", Read: func(p *wire.Parser) error {
		signed = p.AString()
		return nil
	}})
	if err != nil {
		return "", err
	}
	verifier, ok := strings.CutPrefix(signed, backendURL)
	if !status.OK() || !ok {
		// The backend's text may quote its own URL.
		refusal := wire.Status{Kind: "NO", Text: "The URL cannot be authorized"}
		if status.Kind == "BAD" {
			refusal.Kind = "BAD"
		}
		return "", refusal
	}
	return verifier, nil
}
