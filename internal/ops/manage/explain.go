package manage

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"

	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/routecheck"
	"github.com/imapproxy/imapproxy/routing/routefile"
)

// An answer is what route get --json prints.
type answer struct {
	Name  string       `json:"name"`
	Route string       `json:"route"`
	Mode  routing.Mode `json:"mode"`
	// Backends are in order of preference for this name.
	Backends      []answerBackend `json:"backends"`
	Mount         string          `json:"mount,omitempty"`
	Pool          bool            `json:"pool,omitempty"`
	Replicated    bool            `json:"replicated,omitempty"`
	LoginReferral bool            `json:"login_referral,omitempty"`
	Held          bool            `json:"held"`
}

type answerBackend struct {
	Name    string `json:"name"`
	Address string `json:"address,omitempty"`
	Public  string `json:"public,omitempty"`
	Drain   bool   `json:"drain,omitempty"`
	Down    bool   `json:"down,omitempty"`
}

// GetRoute prints which route a name matches. It fails if that is none, or one
// that is unavailable, so that a mail router never acts on half an answer.
func (c *Cluster) GetRoute(ctx context.Context, text string, asJSON bool) error {
	asked, err := routing.ParseKey(text)
	if err != nil {
		return err
	}
	if err := routecheck.Key(asked); err != nil {
		c.Warn("a route for %s %v", asked, err)
	}
	table, err := c.LoadTable(ctx, asked)
	if err != nil {
		return err
	}
	name := table.Canonical(asked.Name())
	key, route := match(table, asked)
	if route == nil {
		return fmt.Errorf("no route matches %s", asked)
	}
	if route.Err != nil {
		return fmt.Errorf("%s is unavailable: route %s: %w", asked, key, route.Err)
	}
	if asJSON {
		a := answer{
			Name: asked.String(), Route: key.String(), Mode: route.Mode, Mount: route.Mount,
			Pool: route.Pool, Replicated: route.Replicated, LoginReferral: route.LoginReferral, Held: table.Held(name),
		}
		for _, b := range route.Candidates(name) {
			a.Backends = append(a.Backends, answerBackend{b.Name, b.Address, b.Public, b.Drain, b.Down})
		}
		return json.NewEncoder(c.Out).Encode(a)
	}

	w := c.NewColumns()
	fmt.Fprintf(w, "name\t%s\nroute\t%s\n", asked, key)
	for _, b := range route.Candidates(name) {
		fmt.Fprintf(w, "backend\t%s at %s%s\n", b.Name, cmp.Or(b.Address, b.Public), inParentheses(console.ListNotes(table, b)))
	}
	fmt.Fprintf(w, "mode\t%s%s\n", route.Mode, inParentheses(routefile.Options(route.Spec)))
	if route.Mount != "" {
		fmt.Fprintf(w, "mount\t%s\n", route.Mount)
	}
	if table.Held(name) {
		fmt.Fprintln(w, "held\tby a move")
	}
	return w.Flush()
}

// match is Lookup for any key: a domain without a route of its own matches default.
func match(table *routing.Table, asked routing.Key) (key routing.Key, route *routing.Route) {
	if name := table.Canonical(asked.Name()); !name.IsZero() {
		return table.MatchedKey(name), table.Lookup(name).Route
	}
	for k, r := range table.All() { // Default comes first, then the domains.
		if !k.Name().IsZero() {
			break
		}
		if k == asked || k.String() == "default" {
			key, route = k, r
		}
	}
	return key, route
}

func inParentheses(words []string) string {
	if len(words) == 0 {
		return ""
	}
	return " (" + console.JoinOrDash(words...) + ")"
}
