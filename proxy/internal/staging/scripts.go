package staging

import (
	"context"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/sieve"
)

// scriptTimeout limits the ManageSieve session of one delivery.
const scriptTimeout = 10 * time.Second

// NewTranslator returns the translator for the user's scripts on the home, whose IMAP dialect is d.
func (r Routes) NewTranslator(d *backend.Dialect) sieve.Translator {
	home := sieve.NewBackendNaming(r.Home, d, r.User.View().Viewer())
	home.UsesOutbox = func(t sieve.Target) bool { return r.UsesOutbox(t) && r.CheckMasters(t.Name) == nil }
	return sieve.Translator{Client: sieve.NewClientNaming(r.User.View()), Backend: home}
}

// updateScripts sets d.targets, and stores a script again if the table has changed which of its targets use the outbox.
// The delivery continues without the scripts if they cannot be read.
func (d *Delivery) updateScripts() error {
	if d.Home.Sieve == nil {
		return nil
	}
	env := d.account.Env()
	ctx, cancel := context.WithTimeout(env.Context, scriptTimeout)
	defer cancel()
	login, err := d.User.LoginAt(d.Home, env.Config.Masters)
	if err != nil {
		return err
	}
	var scripts []sieve.Script
	store, err := sieve.Open(ctx, d.Home, &env.Config.Backend, login)
	if err == nil {
		defer store.Close()
		scripts, err = store.Scripts()
	}
	if err != nil {
		d.account.Warn("cannot read a recipient's Sieve scripts", zap.String("user", d.User.Name()), zap.Error(err))
		return nil
	}
	d.hasTargets = true
	for _, script := range sieve.SelectInUse(scripts) {
		if err := d.updateScript(store, script); err != nil {
			return err
		}
	}
	return nil
}

func (d *Delivery) updateScript(store *sieve.Account, script sieve.Script) error {
	if !sieve.NamesMailbox(script.Text) {
		return nil
	}
	env := d.account.Env()
	dialect := env.Cluster.Registry().Report(d.Home).Dialect
	if dialect == nil || len(d.listStagingScopes()) > 0 {
		if err := d.connectHome(); err != nil {
			return err
		}
		dialect = d.home.Names().Dialect()
	}
	translator := d.NewTranslator(dialect)
	targets := translator.Backend.ListTargets(script.Text)
	d.targets = append(d.targets, targets...)
	updated, _ := translator.ToOtherBackend(script.Text, translator.Backend) // Within one layout, no name changes its meaning.
	if updated == script.Text {
		return nil
	}
	if slices.ContainsFunc(targets, translator.Backend.UsesOutbox) {
		if err := env.Cluster.Shares().RecordOutboxUser(env.Context, d.User.Inbox().Owner()); err != nil {
			return err
		}
	}
	script.Text = updated
	return store.Put(script)
}
