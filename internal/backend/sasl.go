package backend

import (
	"encoding/base64"
	"errors"
	"strings"
)

// IsSendable reports whether the credentials can stand in a SASL message, whose
// fields are separated by these control characters.
func (l Login) IsSendable() bool {
	return !strings.ContainsAny(l.User+l.Actor, "\x00\x01") && !strings.Contains(l.Secret, "\x00")
}

// SASL returns the mechanism that carries the credentials, and the client's two
// responses in base64. The second is for a further challenge. That is an OAuth
// error, which wants a dummy reply (RFC 7628 3.2.3), or else it is cancelled.
func (l Login) SASL() (mechanism string, responses []string) {
	mechanism, message, second := l.Mechanism, l.Secret, "*"
	switch {
	case mechanism == XOAuth2:
		message, second = "user="+l.User+"\x01auth=Bearer "+l.Secret+"\x01\x01", ""
	case mechanism == OAuthBearer:
		message, second = "n,a="+strings.NewReplacer("=", "=3D", ",", "=2C").Replace(l.User)+",\x01auth=Bearer "+l.Secret+"\x01\x01", "AQ=="
	case mechanism == Anonymous:
	case l.Actor != "":
		mechanism, message = "PLAIN", l.User+"\x00"+l.Actor+"\x00"+l.Secret
	default:
		mechanism, message = "PLAIN", "\x00"+l.User+"\x00"+l.Secret
	}
	return mechanism, []string{base64.StdEncoding.EncodeToString([]byte(message)), second}
}

// RunAuth runs the AUTH command of POP3 (RFC 5034) or SMTP (RFC 4954), and returns its
// final reply. The command carries the initial response if it stays within maxCommand
// bytes. request reads a reply when it is given an empty command.
func (s *Stream) RunAuth[R ~string](l Login, maxCommand int, request func(*Stream, string) (R, error), isChallenge func(R) bool) (R, error) {
	mechanism, responses := l.SASL()
	command := "AUTH " + mechanism
	if len(command)+1+len(responses[0]) <= maxCommand {
		command, responses = command+" "+responses[0], responses[1:]
	}
	for s.PutString(command); ; responses = responses[1:] {
		s.PutString("\r\n")
		reply, err := request(s, "")
		if err != nil || !isChallenge(reply) {
			return reply, err
		} else if len(responses) == 0 {
			return "", s.Fail(errors.New("unexpected SASL challenge"))
		}
		s.PutString(responses[0])
	}
}
