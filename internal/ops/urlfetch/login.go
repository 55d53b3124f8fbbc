package urlfetch

import (
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/emersion/go-sasl"

	"github.com/imapproxy/imapproxy/imapurl"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

func hostName(u *imapurl.URL) string {
	host, _, _ := net.SplitHostPort(u.Address())
	return strings.ToLower(strings.TrimSuffix(host, "."))
}

func isAnonymous(u *imapurl.URL) bool {
	return strings.EqualFold(u.Auth, sasl.Anonymous) || strings.EqualFold(u.User, "anonymous") ||
		u.User == "" && (u.Auth == "" || u.Auth == imapurl.AnyAuth)
}

// checkTrust applies RFC 5092 section 3.2: the user typed the host, or site
// policy allows it, or the user confirms it, or nothing secret is sent. That a
// server refers to a host is not enough.
func (j *journey) checkTrust(u *imapurl.URL) error {
	host := hostName(u)
	allows := func(pattern string) bool {
		pattern = strings.ToLower(pattern)
		return pattern == host || strings.HasPrefix(pattern, "*.") && strings.HasSuffix(host, pattern[1:])
	}
	if isAnonymous(u) || host == hostName(j.first) || slices.ContainsFunc(j.Trust, allows) ||
		j.Confirm != nil && j.Confirm(printable(u.User), printable(host)) {
		return nil
	}
	return fmt.Errorf("this host may not be given the password; allow it with --trust %s", host)
}

func (j *journey) login(c *conn, u *imapurl.URL) (status wire.Status, err error) {
	switch {
	case c.preauthenticated:
		return status, nil
	case !isAnonymous(u):
		status, err = j.loginWithPassword(c, u)
	case c.can("AUTH=ANONYMOUS"):
		status, err = c.authenticate(sasl.Anonymous, j.Email)
	default:
		status, err = c.login("anonymous", cmp.Or(j.Email, "anonymous@invalid"))
	}
	if err == nil && !status.OK() {
		err = status
	}
	if err != nil {
		return status, fmt.Errorf("logging in as %s: %w", cmp.Or(u.User, "anonymous"), err)
	}
	c.Capabilities = nil // A server offers more after login.
	return status, c.LearnCapabilities()
}

func (j *journey) loginWithPassword(c *conn, u *imapurl.URL) (none wire.Status, _ error) {
	mechanism := strings.ToUpper(cmp.Or(u.Auth, imapurl.AnyAuth))
	switch {
	case mechanism != imapurl.AnyAuth && mechanism != sasl.Plain && mechanism != sasl.Login:
		return none, fmt.Errorf("the URL asks for %s; only PLAIN, LOGIN and ANONYMOUS are supported", mechanism)
	case u.User == "":
		return none, errors.New("the URL names a mechanism but no user; give one with --user")
	case !c.Secure() && !c.loopback && !j.InsecureAuth:
		return none, errors.New("the server offers no TLS; --insecure-auth sends the password in the clear")
	}
	if j.password == nil {
		password, err := j.Password(printable(u.User), printable(hostName(u)))
		if err != nil {
			return none, err
		}
		j.password = &password
	}
	switch {
	case mechanism == sasl.Login:
		return c.authenticate(sasl.Login, u.User, *j.password)
	case mechanism == sasl.Plain, c.can("AUTH=PLAIN"):
		return c.authenticate(sasl.Plain, "\x00"+u.User+"\x00"+*j.password)
	default:
		return c.login(u.User, *j.password)
	}
}

func (c *conn) login(user, password string) (wire.Status, error) {
	if c.can("LOGINDISABLED") {
		return wire.Status{}, errors.New("the server has disabled LOGIN, and offers no mechanism that will do")
	}
	return c.Do(wire.Command("LOGIN", user, password))
}

// authenticate answers a mechanism's challenges with messages, and cancels if there are more.
func (c *conn) authenticate(mechanism string, messages ...string) (wire.Status, error) {
	var replies []string
	for _, message := range messages {
		replies = append(replies, base64.StdEncoding.EncodeToString([]byte(message)))
	}
	return c.Authenticate(mechanism, append(replies, "*"), false)
}
