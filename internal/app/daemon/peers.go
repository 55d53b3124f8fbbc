package daemon

import (
	"slices"
	"time"
)

// listPIDs returns the older processes that are still draining.
func (p *predecessors) listPIDs() (pids []int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for pid, r := range p.reports {
		if len(r.Values) > 0 && time.Since(r.received) <= reportLifetime {
			pids = append(pids, pid)
		}
	}
	slices.Sort(pids)
	return pids
}
