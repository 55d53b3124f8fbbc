package consul

import (
	"context"
	"time"

	"golang.org/x/time/rate"

	"github.com/imapproxy/imapproxy/routing/consulkv"
)

const (
	// A loop of blocking queries may make queryBurst of them at once, and then
	// one in each queryInterval. A move takes about that many changes.
	queryBurst    = 5
	queryInterval = 250 * time.Millisecond
	// holdInterval takes the place of queryInterval where clients are waiting for a hold.
	holdInterval = 20 * time.Millisecond
)

// newQueryLimit returns the token bucket for one loop of blocking queries.
// Without it, keys that change all the time would be read without a pause.
func newQueryLimit() *rate.Limiter { return rate.NewLimiter(rate.Every(queryInterval), queryBurst) }

// pace waits for the next query's turn.
func pace(ctx context.Context, limit *rate.Limiter) { consulkv.Sleep(ctx, limit.Reserve().Delay()) }

// await blocks until a key under the prefix may have changed since index, or
// for consulkv.BlockTime. It returns the index to wait on next, which is never zero. An
// index of zero returns at once. limit is nil if the caller has paused already.
func (s *Store) await(ctx context.Context, limit *rate.Limiter, index uint64) (next uint64, err error) {
	if limit != nil {
		pace(ctx, limit)
	}
	// A listing of the top level is a few names, but its index covers every key below.
	_, meta, err := s.kv.ListKeys(ctx, "", "/", index)
	if err != nil {
		return 0, err
	}
	// The index is taken as it comes, even backwards: the read that follows misses nothing.
	return max(meta.LastIndex, 1), nil
}
