package backend

import (
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/imapproxy/imapproxy/routing"
)

// minPenalty is a little under the four seconds for which Dovecot holds up a
// login from an address that has just sent one wrong password.
const minPenalty = 3500 * time.Millisecond

// SharesPenalty reports whether a wrong password from guesser delays the
// login of bystander, although each one's address is forwarded.
//
// It sends one wrong password, for a user who does not exist. A server that
// believes the addresses charges that to nobody real. On one that does not, the
// second login lifts the penalty again, if valid gives it credentials that work.
func SharesPenalty(ctx context.Context, b *routing.Backend, options *Options, valid *Login, guesser, bystander Origin) (shared bool, err error) {
	as := func(origin Origin, work func(*Conn) error) error {
		c, err := DialFor(ctx, b, options, origin)
		if err != nil {
			return err
		}
		defer c.Close()
		return c.Within(ctx, func() error { return work(c) })
	}
	err = as(guesser, func(c *Conn) error {
		_, err := c.logIn(Login{User: AbsentUser, Secret: rand.Text()})
		return err
	})
	if _, refused := errors.AsType[*Refusal](err); !refused {
		return false, err // A server that takes any password has no penalty to share.
	}
	err = as(bystander, func(c *Conn) error {
		delay, err := c.timeChallenge(valid)
		shared = delay >= minPenalty
		return err
	})
	return shared, err
}

// timeChallenge returns how long the server takes to ask for a password, which
// is where Dovecot serves a penalty. If it has served one, the login goes on with
// valid. Otherwise it is cancelled, which counts as no failure.
func (c *Conn) timeChallenge(valid *Login) (time.Duration, error) {
	start := time.Now()
	c.PutString(c.NextTag() + " AUTHENTICATE PLAIN\r\n")
	tag, status, err := c.Next()
	if err != nil {
		return 0, err
	} else if tag != "+" {
		return 0, status
	}
	delay, reply := time.Since(start), "*"
	if valid != nil && delay >= minPenalty {
		_, responses := valid.SASL()
		reply = responses[0]
	}
	c.PutString(reply + "\r\n")
	_, _, err = c.Next()
	return delay, err
}
