package scripts

import (
	"context"
	"slices"

	"github.com/imapproxy/imapproxy/internal/backend/control"
	"github.com/imapproxy/imapproxy/internal/backend/sieve"
	"github.com/imapproxy/imapproxy/internal/ops/move"
)

// checkUnreachableScripts looks for scripts on a source without a sieve address, which only its control entry can show.
func (c *Copier) checkUnreachableScripts(ctx context.Context) {
	var count int
	admin, err := c.Source.Site.Control(ctx)
	if err == nil {
		count, err = admin.CountScripts(ctx, c.Source.Login.User)
	}
	if err == nil && count == 0 {
		var text string
		if text, err = c.readPlainScript(ctx); text != "" {
			count = 1
		}
	}
	const unknown = "%s has no sieve address, so any Sieve scripts there are not carried over"
	switch {
	case err == nil && count == 0:
	case err == nil:
		c.RecordLoss(move.LossSieve, "%s has no sieve address, so the Sieve scripts there are not carried over", c.Source.Name)
	case c.Destination.Site.Backend.Sieve != nil: // The site uses Sieve.
		c.RecordLoss(move.LossSieve, unknown, c.Source.Name)
	default:
		c.Report.Warnf(unknown, c.Source.Name)
	}
}

// plainScriptName is the name under which Dovecot itself keeps a plain script, once another is activated.
const plainScriptName = "dovecot.orig"

// readSourceScripts returns the scripts that ManageSieve shows, and an active one that it does not show.
func (c *Copier) readSourceScripts(ctx context.Context) ([]sieve.Script, error) {
	scripts, err := c.Source.Scripts(ctx)
	if err != nil || c.Source.Site.Backend.Sieve == nil || slices.ContainsFunc(scripts, func(s sieve.Script) bool { return s.Active }) {
		return scripts, err
	}
	text, err := c.readPlainScript(ctx)
	if text == "" {
		return scripts, err
	}
	name := plainScriptName
	for slices.ContainsFunc(scripts, func(s sieve.Script) bool { return s.Name == name }) {
		name += "_"
	}
	return append(scripts, sieve.Script{Name: name, Text: text, Active: true}), nil
}

// readPlainScript reads the file again only if it exists, since no client can create one.
func (c *Copier) readPlainScript(ctx context.Context) (text string, err error) {
	admin, _ := c.Source.Site.Control(ctx)
	doveadm, ok := admin.(*control.Doveadm)
	if !ok || c.lacksPlainScript {
		return "", nil
	}
	text, err = doveadm.ReadPlainScript(ctx, c.Source.Login.User)
	c.lacksPlainScript = err == nil && text == ""
	return text, err
}
