package sieve

import (
	"fmt"
	"slices"

	"go.uber.org/zap"

	sieveclient "github.com/imapproxy/imapproxy/internal/backend/sieve"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/staging"
)

func (s session) getRoutes() staging.Routes {
	table := s.Account.Table()
	return staging.Routes{Table: table, User: s.Account.User(), Home: table.Backend(s.Account.Home())}
}

// newTranslator reads the home's namespaces over IMAP, with the user's own credentials.
func (s session) newTranslator() (sieveclient.Translator, error) {
	pool := s.Account.Connections
	defer pool.Close()
	home, err := pool.ConnectHome()
	if err == nil {
		_, err = pool.GetNames(home)
	}
	if err != nil {
		s.Log(zap.WarnLevel, "cannot read the home's namespaces to translate a Sieve script", zap.Error(err))
		return sieveclient.Translator{}, cluster.ErrUnavailable
	}
	return s.getRoutes().NewTranslator(home.Names().Dialect()), nil
}

// translateCommand replaces the script in a PUTSCRIPT or CHECKSCRIPT by its form for the home.
// It refuses a script whose mail could not reach the mailboxes that it names.
func (s session) translateCommand(c command) error {
	if c.verb != "PUTSCRIPT" && c.verb != "CHECKSCRIPT" || !sieveclient.NamesMailbox(c.arguments[len(c.arguments)-1]) {
		return nil
	}
	translator, err := s.newTranslator()
	if err != nil {
		return err
	}
	script, routes := &c.arguments[len(c.arguments)-1], s.getRoutes()
	targets := translator.Client.ListTargets(*script)
	for _, t := range targets {
		if err := routes.CheckMasters(t.Name); routes.IsRemote(t.Name) && err != nil {
			s.Log(zap.WarnLevel, "refused a Sieve script", zap.Error(err))
			text, _ := s.Account.View().Text(t.Name)
			return wire.No("", fmt.Sprintf("Mail cannot be filed into %q, which is on another server; ask your administrator", text))
		}
	}
	if *script, err = translator.ToBackend(*script); err != nil {
		return wire.No("", "The script cannot be translated: "+err.Error())
	}
	if c.verb == "PUTSCRIPT" && slices.ContainsFunc(targets, translator.Backend.UsesOutbox) {
		// Every proxy must know to empty the outbox before the script can fill it.
		if err := s.Cluster().Shares().RecordOutboxUser(s.Account.Env().Context, routes.User.Inbox().Owner()); err != nil {
			s.Log(zap.WarnLevel, "cannot add to the directory of shares", zap.Error(err))
			return cluster.ErrUnavailable
		}
	}
	return nil
}

// restoreScript returns the data line of a response to GETSCRIPT, with the script as the client has put it.
func (s session) restoreScript(line []byte) ([]byte, error) {
	words := sieveclient.ParseWords(line)
	if len(words) != 1 || !sieveclient.NamesMailbox(words[0]) {
		return line, nil
	}
	translator, err := s.newTranslator()
	if err != nil {
		return nil, err
	}
	script := translator.ToClient(words[0])
	return fmt.Appendf(nil, "{%d}\r\n%s", len(script), script), nil
}
