package command

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
)

type urlRequest struct {
	url     string
	options []string // RFC 5524
}

func urlFetch(s *session.Session, c *session.Command) error {
	p := &c.Args
	var requests []urlRequest
	for more := true; more; more = len(p.Rest()) > 0 {
		extended := p.Space().Accept('(')
		r := urlRequest{url: p.AString()}
		for extended && p.Err() == nil && !p.Accept(')') {
			r.options = append(r.options, p.Space().Keyword())
		}
		requests = append(requests, r)
	}
	if err := cmp.Or(s.Drain(), p.End()); err != nil {
		return err
	}
	for _, r := range requests {
		if err := relayURL(s, r); err != nil {
			return err
		}
	}
	return s.OK()
}

// relayURL sends the response for one URL, which is NIL if the URL is not valid.
func relayURL(s *session.Session, r urlRequest) error {
	start := wire.AppendString([]byte("* URLFETCH "), r.url)
	c, backendURL, err := s.Account().Mailboxes.LocateURL(r.url)
	answered := false
	if err == nil {
		argument := wire.AppendString(nil, backendURL)
		if r.options != nil {
			argument = slices.Concat([]byte("("), argument, []byte(" "+strings.Join(r.options, " ")+")"))
		}
		err = fetchURL(c.Conn, argument, func(rest []byte, _ wire.Literal) error {
			answered = true
			if err := c.CopyDataAfter(append(start, rest...), s.Output(), int64(s.Account().Limits().ResponseLine)); err != nil {
				return c.Fail(err)
			}
			return nil
		})
	}
	if wire.IsBye(err) || cluster.IsUnavailable(err) {
		return err
	}
	if !answered {
		s.Output().PutLine(append(start, " NIL"...))
	}
	return nil
}

// fetchURL runs URLFETCH for one URL. data gets the rest of the response's first
// line, with the literal that ends it, and must consume what follows.
func fetchURL(c *backend.Conn, argument []byte, data func(rest []byte, literal wire.Literal) error) error {
	others := c.Unclaimed
	defer func() { c.Unclaimed = others }()
	c.Unclaimed = func(head wire.Head) error {
		switch {
		case head.IsText() && !head.Is("OK"):
			return c.Discard(head) // It would quote the backend's URL.
		case !head.Is("URLFETCH") && others != nil:
			return others(head)
		case !head.Is("URLFETCH"):
			return c.Discard(head)
		}
		rest, literal, err := readURLLine(c)
		if err != nil {
			return c.Fail(err)
		}
		return data(rest, literal)
	}
	return c.Must(append([]byte("URLFETCH "), argument...))
}

// maxURLLine bounds a URLFETCH response before its data, a body structure included.
const maxURLLine = 1 << 20

// readURLLine reads a URLFETCH response's first line, and returns what follows its URL.
func readURLLine(c *backend.Conn) ([]byte, wire.Literal, error) {
	line, err := c.ReadLine(nil, maxURLLine)
	if err != nil {
		return nil, wire.Literal{}, err
	}
	if literal, _ := wire.TrailingLiteral(line); literal.Start == len("* URLFETCH ") && literal.Size < maxURLLine {
		if line, err = c.ReadLiteral(append(line, "\r\n"...), literal.Size); err == nil {
			line, err = c.ReadLine(line, 2*maxURLLine)
		}
	}
	p := backend.AfterHead(line)
	p.AString()
	literal, sizeErr := wire.TrailingLiteral(p.Rest())
	return p.Rest(), literal, errors.Join(err, p.Err(), sizeErr)
}
