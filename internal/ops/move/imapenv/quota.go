package imapenv

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend/control"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/mailstore"
	"github.com/imapproxy/imapproxy/internal/ops/move"
)

// sourceQuotas returns the source's quotas whose roots move, by the mailbox at the top of each.
func (a *imapAccounts) sourceQuotas() (map[namespace.Name]mailstore.Quota, error) {
	tops, seen := map[namespace.Name]mailstore.Quota{}, map[string]bool{}
	names := a.sourceMailboxes()
	if above, ok := a.Scope.Root.Parent(); ok {
		names = append([]namespace.Name{above}, names...)
	}
	for _, name := range names {
		all, err := a.source.Quotas(name)
		if err != nil {
			return nil, err
		}
		for _, q := range all {
			if _, taken := tops[name]; !seen[q.Root] && !taken && a.Scope.Root.Contains(name) {
				tops[name] = q
			}
			seen[q.Root] = true
		}
	}
	return tops, nil
}

// checkQuota fails if the mail does not fit. It lifts a limit that the move is
// going to replace anyway.
func (a *imapAccounts) checkQuota(ctx context.Context, size mailstore.Usage) error {
	present, err := a.destination.Quotas(a.Scope.Root)
	if err != nil {
		return err
	}
	expected, err := a.sourceQuotas()
	if err != nil {
		return err
	}
	_, replaced := expected[a.Scope.Root]
	admin := a.administrator(ctx)
	if admin == nil {
		replaced = false
		if err := a.reportQuotaChanges(expected); err != nil {
			return err
		}
	}
	if len(present) == 0 {
		return nil
	}
	// What is there already is mostly an earlier try's copies.
	there, err := a.destination.ReadUsage()
	if counted, ok := expected[a.Scope.Root]; ok && a.Scope.HasHome() && a.source.Product() == product.Dovecot && a.destination.Product() == product.Dovecot {
		// No command shows which mailboxes a quota rule ignores, so assume that both servers ignore the same.
		if used, isLimited := counted.Used["STORAGE"]; isLimited {
			size.Bytes = min(size.Bytes, used*1024)
		}
		if used, isLimited := counted.Used["MESSAGE"]; isLimited {
			size.Messages = min(size.Messages, used)
		}
	}
	for _, q := range present {
		for resource, needed := range map[string]int64{"STORAGE": (size.Bytes - there.Bytes + 1023) / 1024, "MESSAGE": size.Messages - there.Messages} {
			limit, limited := q.Limits[resource]
			switch free := max(limit-q.Used[resource], 0); {
			case !limited || needed <= free:
			case !replaced:
				unit := map[string]string{"STORAGE": "KiB", "MESSAGE": "messages"}[resource]
				return fmt.Errorf("%s does not fit the quota on %s: it needs %d %s, and %d are free; raise the quota there",
					a.Scope.Root, a.destination.Name, needed, unit, free)
			case !a.DryRun:
				return a.setQuota(ctx, admin, a.Scope.Root, mailstore.Quota{})
			}
		}
	}
	return err
}

// administrator returns the session that can set the destination's quotas, or nil.
func (a *imapAccounts) administrator(ctx context.Context) *control.Cyrus {
	c, _ := a.destination.Site.Control(ctx)
	admin, _ := c.(*control.Cyrus)
	return admin
}

func (a *imapAccounts) setQuota(ctx context.Context, admin *control.Cyrus, name namespace.Name, q mailstore.Quota) error {
	return admin.SetQuota(ctx, a.destination.Stored(name), a.Scope.Table.Settings().Login.DefaultDomain, q.String())
}

// copyQuotas gives the destination the source's limits, where an administrator can.
func (a *imapAccounts) copyQuotas(ctx context.Context) error {
	admin := a.administrator(ctx)
	if admin == nil {
		return nil // checkQuota has named the differences.
	}
	expected, err := a.sourceQuotas()
	for name, q := range expected {
		if err := a.setQuota(ctx, admin, name, q); err != nil {
			a.RecordLoss(move.LossQuota, "%s: its quota could not be set on %s: %v", name, a.destination.Name, err)
		}
	}
	return cmp.Or(err, a.reportQuotaChanges(expected))
}

// reportQuotaChanges reports where the destination's limits are not the source's. Only a limit
// that Cyrus stores with a mailbox is a loss: other servers take theirs from their configuration.
func (a *imapAccounts) reportQuotaChanges(tops map[namespace.Name]mailstore.Quota) error {
	describe := func(all []mailstore.Quota) string {
		if len(all) == 0 {
			return "no limit"
		}
		return strings.Trim(fmt.Sprint(all), "[]")
	}
	for _, name := range slices.Compact(append([]namespace.Name{a.Scope.Root}, namespace.ParentsFirst(tops)...)) {
		before, err := a.source.Quotas(name)
		after, readErr := a.destination.Quotas(name)
		if err := cmp.Or(err, readErr); err != nil {
			return err
		}
		if describe(before) == describe(after) {
			continue
		}
		text := fmt.Sprintf("%s: its quota is not carried over: %s has %s, and %s has %s", name, a.source.Name, describe(before), a.destination.Name, describe(after))
		if _, moves := tops[name]; moves && a.source.Product() == product.Cyrus {
			a.RecordLoss(move.LossQuota, "%s", text)
		} else {
			a.Report.Warnf("%s", text)
		}
	}
	return nil
}
