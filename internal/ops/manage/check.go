package manage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/imapproxy/imapproxy/internal/config"
	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/internal/ops/shell"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/routecheck"
)

// maxListed bounds the unavailable routes that Check names.
const maxListed = 20

// A finding is one line of Check's report.
type finding struct {
	subject, detail string
	// err is what is wrong. It fails the check, unless warn is set.
	err  error
	warn bool
	// cure is lines to print below, such as the settings that a server lacks.
	cure []string
}

// Check checks the file and, unless offline, the table and every backend. It
// tries master logins for user, or else for a user that a route puts on the backend.
func (c *Cluster) Check(ctx context.Context, offline bool, user string) error {
	loaded, err := config.Load(c.Path)
	if err != nil {
		return err
	}
	findings := []finding{{subject: "file", detail: c.Path}}
	if offline && loaded.Cluster != nil {
		findings = append(findings, checkAnnouncements(routing.New(loaded.Cluster))...)
	}
	if !offline {
		table, more := c.checkTable(ctx)
		if findings = append(findings, more...); table != nil {
			findings = append(findings, c.checkBackends(ctx, table, user)...)
			findings = append(findings, c.checkEndpoints(ctx, table, user)...)
			findings = append(findings, c.checkStandbys(table)...)
		}
	}
	failures := 0
	for _, f := range findings {
		switch {
		case f.err == nil:
			c.Say("ok    %s: %s", f.subject, f.detail)
		case f.warn:
			c.Say("warn  %s: %s", f.subject, console.FormatError(f.err))
		default:
			failures++
			c.Say("FAIL  %s: %s", f.subject, console.FormatError(f.err))
		}
		for _, line := range f.cure {
			c.Say("        %s", line)
		}
	}
	if failures > 0 {
		return fmt.Errorf("found %s", console.FormatCount(failures, "problem"))
	}
	return nil
}

func (c *Cluster) checkTable(ctx context.Context) (*routing.Table, []finding) {
	table, problems, err := c.Load(ctx)
	if err == nil && len(problems) == 0 && (table.Len() == 0 || len(table.Backends()) == 0) {
		err = errors.New("it needs a backend and a route; or else the ACL token may not read them")
	}
	if err != nil {
		return table, []finding{{subject: "table", err: err}}
	}
	var findings []finding
	for _, p := range problems {
		findings = append(findings, finding{subject: "key " + p.Key, err: p.Err})
	}
	if slices.ContainsFunc(problems, console.IsDamage) {
		findings = append(findings, finding{subject: "table", err: errors.New("until it is repaired, new proxies refuse the users whose routes may be lost"), cure: c.repairSteps()})
	}
	if c.Store != nil {
		if err := c.Store.CheckAccepted(ctx); err != nil {
			findings = append(findings, finding{subject: "table", err: err})
		}
	}
	findings = append(findings, checkKeys(table)...)
	findings = append(findings, checkAnnouncements(table)...)
	unavailable := 0
	for key, route := range table.Unavailable() {
		if route.Spec.Err != nil {
			continue // It is among the problems.
		}
		if unavailable++; unavailable <= maxListed {
			findings = append(findings, finding{subject: "route " + key.String(), err: route.Err})
		}
	}
	if unavailable > maxListed {
		findings = append(findings, finding{subject: "table", err: fmt.Errorf("%d routes in all are unavailable", unavailable)})
	}
	for _, name := range table.Settings().OtherUsersOn {
		if table.Backend(name) == nil {
			findings = append(findings, finding{subject: "settings", err: fmt.Errorf("other_users_on: there is no backend %q", name)})
		}
	}
	if !slices.ContainsFunc(findings, func(f finding) bool { return !f.warn }) {
		findings = append(findings, finding{subject: "table", detail: console.FormatCount(table.Len(), "route") + ", " + console.FormatCount(len(table.Backends()), "backend")})
	}
	return table, findings
}

// checkAnnouncements finds a layout for clients that RFC 2342 forbids.
func checkAnnouncements(table *routing.Table) []finding {
	if err := table.Settings().CheckAnnouncements(); err != nil {
		return []finding{{subject: "settings", err: err}}
	}
	return nil
}

// checkKeys finds the routes that can never match, and a default that is missing.
func checkKeys(table *routing.Table) (findings []finding) {
	bad, hasDefault := 0, false
	for key := range table.All() {
		hasDefault = hasDefault || key.String() == "default"
		if err := routecheck.Key(key); err != nil {
			if bad++; bad <= maxListed {
				findings = append(findings, finding{subject: "route " + key.String(), err: err})
			}
		}
	}
	if bad > maxListed {
		findings = append(findings, finding{subject: "table", err: fmt.Errorf("%d routes in all can never match", bad)})
	}
	if !hasDefault {
		findings = append(findings, finding{subject: "table", warn: true, err: errors.New("there is no route default, so a user whom no other route matches cannot log in")})
	}
	return findings
}

func (c *Cluster) repairSteps() []string {
	return []string{
		"to repair it, restore Consul with consul snapshot restore FILE, and run " + shell.Imapproxy(c.Path, "table", "accept"),
		"or import all the routes again. A proxy that was running has them in its state_dir:",
		"  " + shell.Imapproxy(c.Path, "route", "export", "--from-state", cmp.Or(c.Config.StateDir, "STATE_DIR")) + " > routes.csv",
		"  " + shell.Imapproxy(c.Path, "route", "import", "--replace", "routes.csv"),
	}
}
