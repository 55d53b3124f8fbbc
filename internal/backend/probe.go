package backend

import (
	"context"
	"errors"
	"fmt"

	"github.com/imapproxy/imapproxy/internal/backend/health"
	"github.com/imapproxy/imapproxy/routing"
)

// GetHangFailure returns why b counts as hung, or nil.
func (r *Registry) GetHangFailure(b *routing.Backend) error {
	return r.member(b).breaker.GetState().HangFailure
}

// checkResponse sends NOOP on the connection of a health check.
func (m *member) checkResponse(ctx context.Context, c *Conn) {
	timed, cancel := context.WithTimeout(ctx, c.options.ConnectTimeout)
	defer cancel()
	err := c.Within(timed, func() error {
		_, err := c.Do([]byte("NOOP"))
		return err
	})
	if err != nil && timed.Err() != nil {
		err = &Error{m.name, fmt.Errorf("it greets, but does not answer NOOP within connect_timeout %s", c.options.ConnectTimeout)}
	}
	if ctx.Err() == nil {
		m.breaker.RecordCheck(err)
	}
}

// A Probe is the half-open state of a hung backend's circuit breaker. It logs in and
// sends LIST. If that is answered, the backend is up. It must be called exactly once.
type Probe func(context.Context, *Options, Origin, Login) error

// StartProbe returns nil unless b is hung and has no other probe under way.
func (r *Registry) StartProbe(b *routing.Backend) Probe {
	m := r.member(b)
	if !m.breaker.StartProbe() {
		return nil
	}
	return func(ctx context.Context, options *Options, origin Origin, login Login) error {
		err := m.probe(ctx, b, options, origin, login)
		m.breaker.FinishProbe(err, errors.As(err, new(*Refusal)))
		return err
	}
}

func (m *member) probe(ctx context.Context, b *routing.Backend, options *Options, origin Origin, login Login) error {
	c, err := m.dial(ctx, b, options, origin)
	if err != nil {
		return err
	}
	defer c.Close()
	ctx, cancel := context.WithTimeout(ctx, health.StallTimeout)
	defer cancel()
	return c.Within(ctx, func() error {
		if _, err := c.Login(login); err != nil {
			return err
		}
		_, err := c.Do([]byte(`LIST "" "%"`))
		return err
	})
}
