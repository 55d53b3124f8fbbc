package settings

import (
	"context"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/internal/ops/master"
	"github.com/imapproxy/imapproxy/internal/ops/placement"
	"github.com/imapproxy/imapproxy/routing"
)

// maxExamples limits the users that one warning names.
const maxExamples = 10

// A change is the table under the old and the new settings.
type change struct {
	*console.Console
	before, after *routing.Table
}

// reviewChange fails if edited conflicts with the table, and requires consent if it strands users.
func reviewChange(ctx context.Context, c *console.Console, edited *routing.Settings) error {
	before, problems, err := c.Load(ctx)
	if err != nil {
		return err
	}
	cluster := &routing.Cluster{Settings: *edited, Backends: map[string]routing.Backend{}}
	for _, b := range before.Backends() {
		cluster.Backends[b.Name] = *b
	}
	for key, route := range before.All() {
		cluster.Routes = append(cluster.Routes, routing.Entry{Key: key, Spec: route.Spec})
	}
	ch := change{c, before, routing.New(cluster)}
	for _, name := range edited.OtherUsersOn {
		if before.Backend(name) == nil && !slices.Contains(before.Settings().OtherUsersOn, name) {
			return fmt.Errorf("nothing was changed: other_users_on: there is no backend %q", name)
		}
	}
	if err := ch.after.Settings().CheckAnnouncements(); err != nil {
		c.Warn("%v", err)
	}
	if reflect.DeepEqual(before.Settings().Login, ch.after.Settings().Login) {
		return nil
	}
	warnings := ch.describeStranded(ctx)
	if slices.ContainsFunc(problems, console.IsDamage) {
		warnings = append(warnings, "imported routes are missing, so not every user was checked; run imapproxy check")
	}
	for _, warning := range warnings {
		c.Warn("%s", warning)
	}
	if warnings == nil {
		return nil
	}
	return c.RequireConsent(ctx)
}

func (ch change) describeStranded(ctx context.Context) (warnings []string) {
	users := map[string]bool{}
	for key := range ch.before.All() {
		users[key.Name().Owner()] = true
	}
	delete(users, "")
	// sampleUsers has one name in each domain whose users may have no route of their own.
	sampleUsers := []string{"sample"}
	for _, domain := range ch.before.Settings().Login.Domains {
		sampleUsers = append(sampleUsers, "sample@"+domain)
	}
	for key := range ch.before.All() {
		if domain, ok := strings.CutPrefix(key.String(), "domain/"); ok {
			sampleUsers = append(sampleUsers, "sample@"+domain)
		}
	}
	for _, load := range placement.Routed(ch.before) {
		if !load.Fallback {
			continue
		}
		listed, err := placement.Users(ctx, ch.Config, ch.before, load.Backend)
		if err != nil && slices.ContainsFunc(sampleUsers, ch.isStranded) {
			warnings = append(warnings, "this may strand users who have no route of their own: "+console.FormatError(err))
		}
		for _, user := range listed {
			users[user] = true
		}
	}
	stranded := slices.DeleteFunc(slices.Sorted(maps.Keys(users)), func(user string) bool { return !ch.isStranded(user) })
	if len(stranded) > 0 {
		warnings = append(warnings, fmt.Sprintf("this would strand %s, whose address would lead to another account or to none: %s",
			console.FormatCount(len(stranded), "user"), strings.Join(stranded[:min(len(stranded), maxExamples)], ", ")))
	}
	return warnings
}

// isStranded reports whether the address of user, who is normalised under the old settings, loses its account.
func (ch change) isStranded(user string) bool {
	address := user
	if _, domain := namespace.SplitUser(user); domain == "" && ch.before.Settings().Login.DefaultDomain != "" {
		address += "@" + ch.before.Settings().Login.DefaultDomain
	}
	oldAccount, wasKnown := ch.resolveAccount(ch.before, address)
	newAccount, isKnown := ch.resolveAccount(ch.after, address)
	return oldAccount != "" && oldAccount != newAccount || wasKnown && !isKnown
}

// resolveAccount returns the login name and the backends to which table leads address, or "" if there are none.
// isKnownDomain is set if master logins are allowed in its domain.
func (ch change) resolveAccount(table *routing.Table, address string) (account string, isKnownDomain bool) {
	recipient, err := table.Recipient(address)
	if err != nil {
		return "", false
	}
	inbox := namespace.Inbox(recipient.User)
	route := table.Lookup(inbox).Route
	if route == nil || route.Err != nil {
		return "", false
	}
	loginName := master.NewSite(ch.Config, table.Settings(), route.Backends[0]).LoginName(recipient.User)
	return fmt.Sprint(loginName, route.Spec.Names()), table.KnowsDomain(inbox.Domain())
}
