package backend

import (
	"errors"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// The mechanisms that carry something other than a password.
const (
	XOAuth2     = "XOAUTH2"
	OAuthBearer = "OAUTHBEARER"
	Anonymous   = "ANONYMOUS"
)

// A Login says whom to log in as, and how.
type Login struct {
	// User is whose mailboxes the connection is to see.
	User string
	// Actor, if set, is the master or administrator whom Secret belongs to.
	Actor string
	// Secret is a password, or Mechanism's token.
	Secret string
	// Mechanism is empty for a password.
	Mechanism string
}

// Login authenticates. It returns a *Refusal if the credentials or the account
// are at fault, and an *Error for anything else, which may wrap a *LimitError.
// alerts are texts meant for the user.
//
// A master login fails with [ErrMasterIgnored] unless the session is the user's.
func (c *Conn) Login(l Login) (alerts []string, err error) {
	if l.Actor == "" || strings.EqualFold(l.Actor, l.User) {
		return c.logIn(l)
	}
	if c.product.MasterLogin() == product.MasterActsForItself {
		return nil, c.Fail(ErrMasterIgnored)
	}
	if alerts, err = c.logIn(l); err == nil {
		err = c.checkMaster(l)
	}
	return alerts, err
}

func (c *Conn) logIn(l Login) (alerts []string, err error) {
	if !l.IsSendable() {
		return nil, &Refusal{}
	}
	offered := c.Capabilities
	c.member.recordMechanisms(offered)
	c.Capabilities = nil
	recordAlert := func(p *wire.Parser) error {
		const maxAlerts = 8
		if status := wire.ParseStatus(append([]byte("* OK "), p.Rest()...)); status.Code == "ALERT" && len(alerts) < maxAlerts {
			alerts = append(alerts, status.Text)
		}
		return nil
	}
	status, err := c.authenticate(l, offered, []Claim{c.claimCapabilities(), {"OK", recordAlert}, {"NO", recordAlert}})
	switch {
	case err != nil:
		return nil, err
	case !status.OK():
		c.Capabilities = offered
		return nil, c.refused(l, status)
	case status.Code == "ALERT":
		alerts = append(alerts, status.Text)
	}
	if c.monitor.isEnabled {
		c.recordLatency("LOGIN")
	}
	c.recordCapabilities(status)
	if err := c.LearnCapabilities(); err != nil {
		return nil, err
	}
	c.member.recordCapabilities(c.Capabilities)
	return alerts, nil
}

func (c *Conn) authenticate(l Login, offered *Capabilities, claims []Claim) (wire.Status, error) {
	switch {
	case l.Mechanism == XOAuth2, l.Mechanism == OAuthBearer, l.Actor != "":
	case l.Mechanism == Anonymous && offered.Has("AUTH="+Anonymous):
	case l.Mechanism == "" && offered.Has("AUTH=PLAIN") && (offered.Has("SASL-IR") || offered.Has("LOGINDISABLED")):
	case offered.Has("LOGINDISABLED"):
		return wire.Status{}, c.Fail(errors.New("it takes no password on this connection"))
	default:
		return c.Do(wire.Command("LOGIN", l.User, l.Secret), claims...)
	}
	mechanism, responses := l.SASL()
	if !offered.Has("AUTH=" + mechanism) {
		return wire.Status{}, c.Fail(errors.New("it does not offer AUTH=" + mechanism))
	}
	return c.Authenticate(mechanism, responses, offered.Has("SASL-IR"), claims...)
}

// Authenticate runs AUTHENTICATE, and gives each challenge the next of some
// replies, which are in base64. With initialResponse the first goes unasked (RFC 4959).
func (c *Conn) Authenticate(mechanism string, replies []string, initialResponse bool, claims ...Claim) (wire.Status, error) {
	sent := c.NextTag()
	c.StartCommand("AUTHENTICATE")
	c.PutString(sent + " AUTHENTICATE " + mechanism)
	if initialResponse && replies[0] != "" {
		c.PutString(" " + replies[0])
		replies = replies[1:]
	}
	for {
		c.PutString("\r\n")
		tag, status, err := c.Next(claims...)
		switch {
		case err != nil || tag == sent:
			return status, err
		case tag != "+" || len(replies) == 0:
			return status, c.Fail(errors.New("it broke off the login with an unexpected response"))
		}
		c.PutString(replies[0])
		replies = replies[1:]
	}
}
