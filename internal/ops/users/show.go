// Package users does the work of the commands that show and delete one user, on every backend.
package users

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/imapproxy/imapproxy/internal/ops/console"
)

// A Session is one connection of the user to a proxy.
type Session struct {
	Proxy    string    `json:"proxy"`
	ID       string    `json:"id"`
	Protocol string    `json:"protocol"`
	Client   string    `json:"client"`
	Started  time.Time `json:"started"`
}

// Proxies reaches the sessions of a normalised user on every proxy. With an error, List still returns those that it has found.
type Proxies interface {
	List(ctx context.Context, user string) ([]Session, error)
	Kick(ctx context.Context, user string) error
}

// A Route is one that applies to some of the user's mailboxes.
type Route struct {
	Name     string   `json:"name"`
	Backends []string `json:"backends"`
}

// Show prints a user's routes, copies and sessions. It fails if a backend or a proxy did not answer, after it has printed the rest.
func Show(ctx context.Context, c *console.Console, proxies Proxies, name string, asJSON bool) error {
	u, err := loadUser(ctx, c, name)
	if err != nil {
		return err
	}
	report := struct {
		User     string    `json:"user"`
		Routes   []Route   `json:"routes"`
		Copies   []Copy    `json:"copies"`
		Sessions []Session `json:"sessions"`
	}{u.inbox.Owner(), []Route{}, []Copy{}, []Session{}}
	if home := u.table.Lookup(u.inbox).Route; home != nil {
		report.Routes = append(report.Routes, Route{u.table.MatchedKey(u.inbox).String(), home.Spec.Names()})
	}
	for _, m := range u.table.Beneath(u.inbox) {
		report.Routes = append(report.Routes, Route{m.Root.String(), m.Route.Spec.Names()})
	}
	accounts, backendErr := u.readAccounts(ctx)
	sessions, sessionErr := proxies.List(ctx, report.User)
	report.Copies, report.Sessions = append(report.Copies, u.summarizeCopies(accounts)...), append(report.Sessions, sessions...)
	if errors.Is(sessionErr, ErrNoProxyAccess) {
		c.Warn("%v", sessionErr)
		sessionErr = nil
	}
	if asJSON {
		return errors.Join(json.NewEncoder(c.Out).Encode(report), backendErr, sessionErr)
	}
	w := c.NewColumns()
	fmt.Fprintln(w, "ROUTE\tBACKENDS")
	for _, route := range report.Routes {
		fmt.Fprintf(w, "%s\t%s\n", route.Name, console.JoinOrDash(route.Backends...))
	}
	fmt.Fprintln(w)
	printCopies(w, report.Copies)
	if len(sessions) > 0 {
		fmt.Fprintln(w, "\nPROXY\tSESSION\tPROTOCOL\tCLIENT\tSTARTED")
	}
	for _, s := range slices.SortedStableFunc(slices.Values(sessions), func(a, b Session) int { return a.Started.Compare(b.Started) }) {
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\n", console.JoinOrDash(s.Proxy), s.ID, s.Protocol, s.Client, s.Started.UTC().Format(time.RFC3339))
	}
	return errors.Join(w.Flush(), backendErr, sessionErr)
}

// ErrNoProxyAccess is the cause of an error from [Proxies] if the configuration gives no access to the admin API.
var ErrNoProxyAccess = errors.New("the proxies cannot be asked for sessions")
