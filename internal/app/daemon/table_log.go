package daemon

import (
	"cmp"
	"encoding/json"
	"maps"
	"slices"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/routecheck"
)

// maxLoggedRoutes bounds the routes of one new table that get a line each. The
// rest are counted, by what they changed from and to.
const maxLoggedRoutes = 1000

// none stands in a log line for an entry that does not exist.
const none = "(none)"

// logTable logs how a table differs from the one before, which is nil for the
// first. It returns how many new routes can never match.
func logTable(log *zap.Logger, before, after *routing.Table) (unmatchable int) {
	check := func(key routing.Key) {
		if err := routecheck.Key(key); err != nil {
			if unmatchable++; unmatchable <= maxLoggedRoutes {
				log.Error("bad route", zap.Stringer("route", key), zap.Error(err))
			}
		}
	}
	if before == nil {
		for key := range after.All() {
			check(key)
		}
		return unmatchable
	}
	logDifferences(log, "setting", settingTexts(before), settingTexts(after))
	logDifferences(log, "backend", backendTexts(before), backendTexts(after))
	logDifferences(log, "pair", formatPairs(before), formatPairs(after))
	logDifferences(log, "hold", holdTexts(before), holdTexts(after))
	logged, rest := 0, map[[2]*routing.Route]int{}
	for c := range after.ChangesSince(before) {
		if c.Before == nil {
			check(c.Key)
		}
		if logged++; logged > maxLoggedRoutes {
			rest[[2]*routing.Route{c.Before, c.After}]++
		} else {
			log.Info("route changed", zap.Stringer("route", c.Key), zap.String("from", routeText(c.Before)), zap.String("to", routeText(c.After)))
		}
	}
	counts := map[[2]string]int{}
	for routes, count := range rest {
		counts[[2]string{routeText(routes[0]), routeText(routes[1])}] += count
	}
	for texts, count := range counts {
		log.Info("more routes changed", zap.Int("routes", count), zap.String("from", texts[0]), zap.String("to", texts[1]))
	}
	return unmatchable
}

func routeText(r *routing.Route) string {
	switch {
	case r == nil:
		return none
	case r.Spec.Err != nil:
		return "(unreadable)"
	}
	return r.Spec.String()
}

func logDifferences(log *zap.Logger, kind string, before, after map[string]string) {
	all := maps.Clone(before)
	maps.Copy(all, after)
	for _, name := range slices.Sorted(maps.Keys(all)) {
		if before[name] != after[name] {
			log.Info(kind+" changed", zap.String(kind, name), zap.String("from", cmp.Or(before[name], none)), zap.String("to", cmp.Or(after[name], none)))
		}
	}
}

// settingTexts returns each setting's value by its path, such as login.default_domain.
func settingTexts(table *routing.Table) map[string]string {
	texts := map[string]string{}
	var add func(path string, value json.RawMessage)
	add = func(path string, value json.RawMessage) {
		var fields map[string]json.RawMessage
		if json.Unmarshal(value, &fields) != nil {
			texts[path[1:]] = string(value)
		}
		for name, field := range fields {
			add(path+"."+name, field)
		}
	}
	whole, _ := json.Marshal(table.Settings()) // Strings and booleans always marshal.
	add("", whole)
	return texts
}

// backendTexts returns each entry by its name. An entry names its secrets, and holds none.
func backendTexts(table *routing.Table) map[string]string {
	texts := map[string]string{}
	for _, b := range table.Backends() {
		text, _ := json.Marshal(b) // Strings and booleans always marshal.
		texts[b.Name] = string(text)
	}
	return texts
}

func holdTexts(table *routing.Table) map[string]string {
	texts := map[string]string{}
	for _, hold := range table.Holds() {
		texts[hold.String()] = "held"
	}
	return texts
}

func formatPairs(table *routing.Table) map[string]string {
	texts := map[string]string{}
	for _, pair := range table.Pairs() {
		text, _ := json.Marshal(pair.CountBuckets()) // Numbers always marshal.
		texts[pair.Primary.Name] = string(text)
	}
	return texts
}
