package consul

import (
	"errors"
	"slices"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/internal/keypath"
	"github.com/imapproxy/imapproxy/routing/internal/outage"
	"github.com/imapproxy/imapproxy/routing/internal/tableview"
)

// maxUnavailable bounds the unavailable routes that are reported by name.
const maxUnavailable = 100

// listProblems returns the problems of the view, and the routes of table that are unavailable.
func (w *watcher) listProblems(table *routing.Table) []Problem {
	problems := w.view.ListProblems()
	limit := len(problems) + maxUnavailable
	for key, route := range table.Unavailable() {
		if len(problems) >= limit {
			break
		}
		if route.Spec.Err == nil { // Otherwise the view has said why.
			problems = append(problems, Problem{Key: tableview.RoutesDir + keypath.Format(key), Err: route.Err})
		}
	}
	return problems
}

// report logs and counts the problems that are new.
func (w *watcher) report(problems []Problem) {
	current := map[string]bool{}
	for _, p := range problems {
		id := p.Key + "\x00" + p.Err.Error()
		if current[id] = true; !w.reported[id] {
			w.Logger.Error("bad entry in Consul", zap.String("key", w.store.kv.Prefix+p.Key), zap.Error(p.Err))
			outage.Notify(w.BadEntry)
		}
	}
	w.reported = current
	w.damaged = slices.ContainsFunc(problems, func(p Problem) bool { return !errors.Is(p.Err, tableview.ErrIgnored) })
}

// reportDamage calls Damaged after an attempt that ended with err.
func (w *watcher) reportDamage(err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	wiped := errors.Is(err, tableview.ErrNoKeys) && w.published
	if w.Damaged != nil && (err == nil || wiped || w.damaged) { // An outage says nothing of the keys.
		w.Damaged(wiped || w.damaged)
	}
}
