package generation

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/routing"
)

const (
	// maxDifferences and maxDifferenceRunes bound [Rollback.Differences], which a registration holds.
	maxDifferences     = 50
	maxDifferenceRunes = 1000
)

// A Rollback describes why a proxy does not follow the table in Consul.
type Rollback struct {
	Reason string `json:"reason"`
	// Generation is that of the proxy's own table.
	Generation uint64 `json:"generation"`
	// Accepted is the latest [Record.Accepted] that the proxy knows. A later one ends the rollback.
	Accepted int64 `json:"accepted"`
	// Differences has the first of DifferenceCount changes from the proxy's table to Consul's.
	Differences     []string `json:"differences,omitempty"`
	DifferenceCount int      `json:"difference_count"`
}

// IsPending reports whether r, which may be nil, awaits table accept in a table with that record.
func (r *Rollback) IsPending(current Record) bool { return r != nil && current.Accepted <= r.Accepted }

// FindRollback returns why the pairs current cannot have followed from known by
// commands and consul kv put, or "". index is Consul's index for the whole
// prefix, read no earlier than current.
func FindRollback(known, current api.KVPairs, index uint64) string {
	before, after := Find(known), Find(current)
	switch {
	case after.Generation < before.Generation:
		return fmt.Sprintf("its generation went back from %d to %d", before.Generation, after.Generation)
	case !after.DescendsFrom(before):
		return fmt.Sprintf("its generation %d does not descend from generation %d", after.Generation, before.Generation)
	case before.pair != nil && after.pair != nil && before.pair.CreateIndex != after.pair.CreateIndex:
		return "the key " + Key + " was deleted and written again"
	}

	knownByKey, knownRoutes, newestKnown := map[string]*api.KVPair{}, 0, uint64(0)
	for _, pair := range known {
		if isTableKey(pair.Key) {
			knownByKey[pair.Key], newestKnown = pair, max(newestKnown, pair.ModifyIndex)
		}
		if strings.HasPrefix(pair.Key, routesDir) {
			knownRoutes++
		}
	}
	var keptKeys, keptRoutes, recreatedRoutes int
	for _, pair := range current {
		if !isTableKey(pair.Key) {
			continue
		}
		old, isRoute := knownByKey[pair.Key], strings.HasPrefix(pair.Key, routesDir)
		switch {
		case old != nil && old.ModifyIndex == pair.ModifyIndex:
		case old == nil && pair.Key == manifestKey && before.pair == nil: // Earlier releases saved no manifest.
		case pair.ModifyIndex <= newestKnown:
			return "the key " + pair.Key + " is from an older snapshot"
		case readStamp(pair) != 0 && readStamp(pair) <= before.Generation:
			return fmt.Sprintf("the key %s was restored from generation %d", pair.Key, readStamp(pair))
		}
		switch {
		case old == nil:
		case old.CreateIndex == pair.CreateIndex:
			if keptKeys++; isRoute {
				keptRoutes++
			}
		case isRoute && readStamp(pair) == 0:
			recreatedRoutes++
		}
	}
	switch {
	case keptKeys == 0 && len(knownByKey) > 0:
		return "all of its keys were deleted, and may be only partly restored"
	case keptRoutes == 0 && recreatedRoutes > 0 && knownRoutes > 1:
		return "all keys under " + routesDir + " were deleted, and may be only partly restored"
	case index < newestKnown: // A deletion raises the index.
		return fmt.Sprintf("Consul's index went back from %d to %d", newestKnown, index)
	}
	return ""
}

// Compare sets r's differences to the changes from a proxy's own table to the one in Consul.
func (r *Rollback) Compare(own, stored *routing.Table) {
	var lines []string
	add := func(subject, before, after string) {
		if before != after {
			lines = append(lines, fmt.Sprintf("%s: %.[4]*[2]s -> %.[4]*[3]s", subject, before, after, maxDifferenceRunes))
		}
	}
	add("settings", formatJSON(own.Settings()), formatJSON(stored.Settings()))
	for _, b := range slices.Concat(own.Backends(), stored.Backends()) {
		add("backend "+b.Name, formatJSON(own.Backend(b.Name)), formatJSON(stored.Backend(b.Name)))
		add("failover "+b.Name, formatFailover(own.Pair(b.Name)), formatFailover(stored.Pair(b.Name)))
	}
	for change := range stored.ChangesSince(own) {
		add("route "+change.Key.String(), formatRoute(change.Before), formatRoute(change.After))
	}
	slices.Sort(lines)
	lines = slices.Compact(lines)
	r.Differences, r.DifferenceCount = slices.Clone(lines[:min(len(lines), maxDifferences)]), len(lines)
}

const absent = "(none)"

func formatJSON[T routing.Settings | routing.Backend](value *T) string {
	if value == nil {
		return absent
	}
	text, _ := json.Marshal(value) // Strings, numbers and booleans always marshal.
	return string(text)
}

func formatRoute(route *routing.Route) string {
	switch {
	case route == nil:
		return absent
	case route.Spec.Err != nil:
		return "(unreadable)"
	}
	return route.Spec.String()
}

func formatFailover(pair *routing.Pair) string {
	if pair == nil || !pair.Failover.IsActive() {
		return absent
	}
	return fmt.Sprintf("%d buckets on %s", pair.CountBuckets().FailedOver, pair.Standby.Name)
}
