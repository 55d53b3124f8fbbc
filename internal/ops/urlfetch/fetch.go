// Package urlfetch explains IMAP URLs and fetches what they name, following
// mailbox and login referrals (RFC 2193, RFC 2221).
//
// It changes nothing on a server: mailboxes are examined and messages peeked
// at. A password goes only to a host that the user named, and only over TLS or
// loopback, unless the user says otherwise. A message streams.
package urlfetch

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/imapproxy/imapproxy/imapurl"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// A Fetcher holds what the user allows. Only Password, Timeout, Out and Notes
// must be set.
type Fetcher struct {
	// User logs in where a URL names nobody, and for a URL with a URLAUTH token.
	User string
	// Password is called at most once, when a server is about to be given it.
	Password func(user, host string) (string, error)
	// Email identifies an anonymous login.
	Email string

	// Trust has the hosts, beside the first URL's, that may be given the
	// password. "*.example.org" is every host in that domain.
	Trust []string
	// Confirm asks the user about any other host.
	Confirm func(user, host string) bool
	// InsecureAuth allows a password in the clear beyond loopback.
	InsecureAuth bool
	// ImplicitTLS starts TLS before the greeting on every port, and not only on 993.
	ImplicitTLS bool
	Roots       *x509.CertPool

	MaxHops uint
	// Timeout bounds connecting, and a server's silence.
	Timeout time.Duration
	Dial    func(ctx context.Context, network, address string) (net.Conn, error)

	// Out takes the result, and Notes a line for each referral.
	Out, Notes io.Writer
}

// A journey is one fetch, across all its referrals.
type journey struct {
	*Fetcher
	text     string // the URL as given, which a URLAUTH token covers
	first    *imapurl.URL
	password *string
	visited  []string
}

// Fetch writes what a URL names: mailboxes or messages one to a line, or the
// bytes of a message or part.
func (f *Fetcher) Fetch(ctx context.Context, text string) error {
	u, err := parse(text, "")
	if err != nil {
		return err
	}
	if u.Access != "" && u.Token == "" {
		return errors.New("the URL has ;URLAUTH= but no token; GENURLAUTH adds one")
	}
	j := &journey{Fetcher: f, text: text, first: u}
	start := *u
	start.User = f.userFor(u)
	return j.follow(ctx, []*imapurl.URL{&start})
}

// userFor returns whom to log in as, or "" for nobody. With a token, the URL's
// user only owns the mailbox (RFC 5092 section 3.3).
func (f *Fetcher) userFor(u *imapurl.URL) string {
	if u.Token == "" {
		return cmp.Or(u.User, f.User)
	}
	kind, named, _ := strings.Cut(u.Access, "+")
	if strings.EqualFold(kind, "user") {
		return cmp.Or(f.User, named)
	}
	return cmp.Or(f.User, u.User)
}

// follow visits the first of some replicas that can be entered, and so on for
// each referral that it gives.
func (j *journey) follow(ctx context.Context, replicas []*imapurl.URL) error {
	for hops := uint(0); ; hops++ {
		var failures []error
		var next *referralError
		for _, u := range replicas {
			if hops > 0 {
				fmt.Fprintln(j.Notes, "referred to", place(u))
			}
			entered, err := j.visit(ctx, u)
			if err == nil {
				return nil
			}
			if errors.As(err, &next) {
				break
			}
			failures = append(failures, visitError{u.Address(), cmp.Or(ctx.Err(), err)})
			if entered {
				break
			}
		}
		if next == nil {
			return errors.Join(failures...)
		}
		if hops == j.MaxHops {
			return fmt.Errorf("%w, which is more than %d hops away (see --max-hops)", next, j.MaxHops)
		}
		replicas = next.to
	}
}

// visit fetches from one server. Once entered, a failure is not worth another
// replica's time: the password may be wrong, or output half written.
func (j *journey) visit(ctx context.Context, u *imapurl.URL) (entered bool, err error) {
	key := u.Address() + " " + place(u)
	if slices.Contains(j.visited, key) {
		return false, errors.New("the referrals go round in a loop")
	}
	j.visited = append(j.visited, key)
	if err := j.checkTrust(u); err != nil {
		return false, err
	}
	c, err := j.connect(ctx, u)
	if err != nil {
		return false, referred(err, u, false)
	}
	defer c.close()
	loggedIn, err := j.login(c, u)
	if err != nil {
		return true, referred(err, u, false)
	}

	switch {
	case u.Token != "":
		err = c.urlFetch(j.Out, j.text)
	case u.Kind() == imapurl.KindServer, u.Kind() == imapurl.KindList:
		err = c.list(j.Out, u)
	default:
		err = c.open(u)
		refusal, refused := errors.AsType[wire.Status](err)
		switch {
		case refused && refusal.Code != "REFERRAL" && loggedIn.Code == "REFERRAL":
			// It let us in, but said that the user's own mail is elsewhere (RFC 2221 4.1).
			return true, referred(loggedIn, u, false)
		case err != nil:
			return true, referred(err, u, true)
		case u.Kind() == imapurl.KindMessage:
			err = c.message(j.Out, u)
		default:
			err = c.search(j.Out, u)
		}
	}
	return true, err
}
