package progress

import (
	"context"
	"slices"
	"strings"

	"github.com/hashicorp/consul/api"
)

// A Load is the buckets that the workers of a migration have claimed. In each, one user moves at a time.
type Load struct {
	claimKeys             []string
	ownCount, workerCount int
}

// GetOwnShare returns this worker's fraction of the load. One without a bucket gets the fraction that its first would have.
func (l Load) GetOwnShare() float64 {
	if l.ownCount == 0 {
		return 1 / float64(len(l.claimKeys)+1)
	}
	return float64(l.ownCount) / float64(len(l.claimKeys))
}

// Divide returns each worker's part of a limit on concurrency, which is at least 1.
func (l Load) Divide(limit int) int { return max(limit/max(l.workerCount, 1), 1) }

// ReadLoad returns the current load.
func (w *Worker) ReadLoad(ctx context.Context) (Load, error) {
	pairs, err := w.kv.Transact(ctx, w.listLoadOps()...)
	return w.parseLoad(pairs), err
}

func (w *Worker) listLoadOps() []api.KVTxnOp {
	return []api.KVTxnOp{{Verb: api.KVGetTree, Key: w.key("claims/")}, {Verb: api.KVGetTree, Key: w.key("workers/")}}
}

func (w *Worker) parseLoad(pairs api.KVPairs) (l Load) {
	for _, pair := range pairs {
		switch {
		case pair.Session == "" || slices.Contains(l.claimKeys, pair.Key): // A transaction also returns the key that it locks.
		case strings.HasPrefix(pair.Key, w.key("workers/")):
			l.workerCount++
		case strings.HasPrefix(pair.Key, w.key("claims/")):
			if l.claimKeys = append(l.claimKeys, pair.Key); pair.Session == w.lease.ID {
				l.ownCount++
			}
		}
	}
	return l
}
