package mailstore

import (
	"context"
	"fmt"

	"github.com/imapproxy/imapproxy/internal/backend/sieve"
)

// WithScripts does work on the user's Sieve scripts on this server.
func (s *Account) WithScripts(ctx context.Context, work func(*sieve.Account) error) error {
	scripts, err := sieve.Open(ctx, s.Site.Backend, s.Site.Options, s.Login)
	if err == nil {
		defer scripts.Close()
		err = work(scripts)
	}
	if err != nil {
		return fmt.Errorf("the Sieve scripts on %s: %w", s.Site.Backend.Name, err)
	}
	return nil
}

// Scripts returns none for a backend without a sieve address.
func (s *Account) Scripts(ctx context.Context) (all []sieve.Script, err error) {
	if s.Site.Backend.Sieve != nil {
		err = s.WithScripts(ctx, func(a *sieve.Account) (err error) {
			all, err = a.Scripts()
			return err
		})
	}
	return all, err
}
