// Package scripts copies the Sieve scripts of a user whose INBOX is copied, with the destination's mailbox names.
package scripts

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend/sieve"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/mailstore"
	"github.com/imapproxy/imapproxy/internal/ops/move"
)

// A Copier copies the owner's Sieve scripts.
type Copier struct {
	*move.Job
	Source, Destination *mailstore.Account
	// OtherRoots are the trees, beside the owner's, into which the scripts in use file mail.
	OtherRoots []namespace.Name
	// OutboxUsers is for [move.Description].
	OutboxUsers []string
	// lacksPlainScript caches the result of readPlainScript.
	lacksPlainScript bool
}

// Check tries each script on the destination, and stores none.
func (c *Copier) Check(ctx context.Context) error {
	if !c.Scope.HasHome() {
		return c.checkHomeMaster(ctx)
	}
	scripts, err := c.readSourceScripts(ctx)
	if err == nil {
		if scripts, err = c.translateScripts(scripts); err != nil {
			return err
		}
	}
	switch from, to := c.Source.Site.Backend, c.Destination.Site.Backend; {
	case err != nil:
		return c.TolerateScripts("%v", err)
	case from.Sieve == nil:
		c.checkUnreachableScripts(ctx)
	case len(scripts) > 0 && to.Sieve == nil:
		c.RecordLoss(move.LossSieve, "%s has no sieve address, so %d Sieve scripts are not carried over", to.Name, len(scripts))
	case len(scripts) > 0:
		err = c.Destination.WithScripts(ctx, func(s *sieve.Account) error {
			for _, script := range scripts {
				if err := s.Check(script); sieve.IsRefusal(err) && strings.Contains(strings.ToLower(script.Text), "include") {
					// It may pass once the included script is stored, so the switch decides.
					c.Report.Warnf("%v", err)
				} else if sieve.IsRefusal(err) {
					c.RecordAlteration(move.LossSieve, c.Scope.Root, "%v", err)
				} else if err != nil {
					return err
				}
			}
			return nil
		})
	}
	if err != nil {
		return c.TolerateScripts("%v", err)
	}
	return nil
}

// Copy runs under the hold. Without the active script the user's mail
// would be filed, forwarded and answered differently, so its refusal stops the move.
func (c *Copier) Copy(ctx context.Context) error {
	if !c.Scope.HasHome() || c.Source.Site.Backend.Sieve == nil || c.Destination.Site.Backend.Sieve == nil {
		return nil
	}
	scripts, err := c.readSourceScripts(ctx)
	if err == nil {
		if scripts, err = c.translateScripts(scripts); err != nil {
			return err
		}
		err = c.Destination.WithScripts(ctx, func(s *sieve.Account) error { return c.installScripts(s, scripts) })
	}
	if err != nil {
		return c.TolerateScripts("%v", err)
	}
	return nil
}

func (c *Copier) installScripts(s *sieve.Account, scripts []sieve.Script) error {
	present, err := s.Scripts()
	if err != nil {
		return err
	}
	if c.Syncer.Policy.Mirrors {
		if present, err = s.DeleteOthers(present, scripts); err != nil {
			return err
		}
	}
	// The active script of an account that was in use on the destination stays active, unless the source has one.
	kept := c.Syncer.Attributes(c.Scope.Root).Script
	hasActive := slices.ContainsFunc(scripts, func(script sieve.Script) bool { return script.Active })
	for _, other := range present {
		at := slices.IndexFunc(scripts, func(script sieve.Script) bool { return script.Name == other.Name })
		switch {
		case other.Name != kept && at < 0:
			c.Report.Warnf("the Sieve script %q is only on %s; it is kept, but is not active", other.Name, c.Backend)
		case other.Name != kept || !other.Active || at >= 0 && scripts[at].SameAs(other) && scripts[at].Active:
		case at < 0 && !hasActive:
			scripts = append(scripts, other)
		case !c.Inexact && !slices.Contains(c.AcceptLoss, move.LossSieve):
			return fmt.Errorf("the script %q is active there, and the source's scripts would replace or deactivate it", kept)
		default:
			c.Report.Warnf("the Sieve script %q on %s is replaced or deactivated", kept, c.Backend)
		}
	}
	refusals, err := s.Install(scripts)
	for _, refusal := range refusals {
		if sieve.InUse(scripts, refusal.Script) {
			err = errors.Join(err, fmt.Errorf("%w, which is in use", refusal))
		} else {
			c.RecordAlteration(move.LossSieve, c.Scope.Root, "%v", refusal)
		}
	}
	return err
}
