package auth

import (
	"cmp"
	"encoding/base64"
	"errors"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
)

// ErrMechanism reports a SASL mechanism that the proxy does not have.
var ErrMechanism = errors.New("that mechanism is not supported")

// A ResponseError is a client's mistake in a SASL exchange. Its text is for the client.
type ResponseError string

func (e ResponseError) Error() string { return string(e) }

// ErrNoToken ends the exchange of a client that has only asked what token it needs (RFC 7628 4.3).
const ErrNoToken = ResponseError("No token was given")

// An Exchange is the server's side of one SASL exchange. It ends at the proxy,
// which must know the user before it can know which backend to ask.
type Exchange struct {
	// Initial is the initial response (RFC 4959) in base64, or empty.
	Initial string
	// Challenge sends a challenge and returns the client's response, both in base64.
	Challenge func(encoded string) (string, error)

	err error // the first
}

// Run reads a client's credentials. mechanism is in upper case. The error is
// [ErrMechanism], a [ResponseError], or one that Challenge returned.
func (x *Exchange) Run(mechanism string) (backend.Login, error) {
	l, ok := backend.Login{}, true
	switch mechanism {
	case "PLAIN":
		l, ok = parsePlain(x.ask(""))
	case "LOGIN":
		l.User = x.ask("Username:")
		l.Secret = x.ask("Password:")
	case backend.XOAuth2, backend.OAuthBearer:
		message := x.ask("")
		if l, ok = parseOAuth(mechanism, message); !ok && strings.Contains(message, "\x01auth=\x01") {
			return l, cmp.Or(x.RejectToken(), error(ErrNoToken))
		}
	case backend.Anonymous:
		l.User, l.Secret = anonymous, x.ask("")
	default:
		return l, ErrMechanism
	}
	if x.err == nil && !ok {
		return l, ResponseError("The SASL response is malformed, or names no user")
	}
	return l, x.err
}

// RejectToken tells a client to get a new OAuth token (RFC 7628 3.2.2). The
// backend's own words are not used: they could tell which server it is, and so
// that the user exists.
func (x *Exchange) RejectToken() error {
	x.ask(`{"status":"invalid_token"}`)
	return x.err
}

func (x *Exchange) ask(challenge string) string {
	if x.err != nil {
		return ""
	}
	encoded := x.Initial
	if x.Initial = ""; encoded == "" {
		if encoded, x.err = x.Challenge(base64.StdEncoding.EncodeToString([]byte(challenge))); x.err != nil {
			return ""
		}
	}
	decoded, err := base64.StdEncoding.DecodeString(encoded)
	switch {
	case encoded == "=":
	case encoded == "*":
		x.err = ResponseError("Authentication was cancelled")
	case err != nil:
		x.err = ResponseError("The SASL response is not base64")
	}
	return string(decoded)
}

// parsePlain reads RFC 4616's message.
func parsePlain(message string) (backend.Login, bool) {
	fields := strings.Split(message, "\x00")
	if len(fields) != 3 || fields[1] == "" {
		return backend.Login{}, false
	}
	l := backend.Login{User: cmp.Or(fields[0], fields[1]), Secret: fields[2]}
	if fields[0] != "" {
		l.Actor = fields[1]
	}
	return l, true
}

// parseOAuth reads the message of XOAUTH2, or of OAUTHBEARER (RFC 7628 3.1).
func parseOAuth(mechanism, message string) (backend.Login, bool) {
	l := backend.Login{Mechanism: mechanism}
	for i, field := range strings.Split(message, "\x01") {
		key, value, _ := strings.Cut(field, "=")
		switch {
		case mechanism == backend.OAuthBearer && i == 0:
			if key == "n,a" || key == "y,a" {
				l.User = strings.NewReplacer("=2C", ",", "=3D", "=").Replace(strings.TrimSuffix(value, ","))
			}
		case mechanism == backend.XOAuth2 && key == "user":
			l.User = value
		case key == "auth":
			if scheme, token, _ := strings.Cut(value, " "); strings.EqualFold(scheme, "Bearer") {
				l.Secret = token
			}
		}
	}
	return l, l.User != "" && l.Secret != ""
}
