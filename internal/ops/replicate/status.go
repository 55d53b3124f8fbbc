package replicate

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend/replica"
	"github.com/imapproxy/imapproxy/routing"
)

// statusTimeout limits the request for a replicator's status.
const statusTimeout = 5 * time.Second

// A PairStatus is an element of the output of replicate status --json.
type PairStatus struct {
	Primary string               `json:"primary"`
	Standby string               `json:"standby"`
	Buckets routing.BucketCounts `json:"buckets"`
	// Replicator and Status are zero unless a replicator answers.
	Replicator string `json:"replicator,omitzero"`
	*replica.Status
	OutOfSync []UnsyncedTree `json:"out_of_sync"`
	Problems  []string       `json:"problems"`
}

// An UnsyncedTree is a user, or shared mail, in a bucket that is not in sync.
type UnsyncedTree struct {
	Name   string `json:"name"`
	Reason string `json:"reason"`
}

// ReadStatus asks the replicator of pair, and lists the users of its buckets that are not in sync. It takes no lease.
func (s *Service) ReadStatus(ctx context.Context, pair *routing.Pair) PairStatus {
	status := PairStatus{Primary: pair.Primary.Name, Standby: pair.Standby.Name, Buckets: pair.CountBuckets(), OutOfSync: []UnsyncedTree{}, Problems: []string{}}
	asking, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	if reply, err := s.Send.Call(asking, pair, replica.Request{Kind: replica.KindStatus}); err != nil || reply.Status == nil {
		status.Problems = append(status.Problems, fmt.Sprintf("%s: %v", status.Primary, err))
	} else {
		status.Status, status.Replicator = reply.Status, fmt.Sprintf("%d on %s", pair.Replicator.PID, pair.Replicator.Host)
		status.Problems = slices.DeleteFunc([]string{reply.Status.PrimaryError, reply.Status.StandbyError}, func(text string) bool { return text == "" })
	}
	behind := selectBuckets(func(bucket int) bool { return isBehind(pair, bucket) })
	if behind.isEmpty() {
		return status
	}
	env := s.NewEnvironment(ctx.Err) // It only reads.
	defer env.Close()
	roots, err := listPairRoots(ctx, env, s.table.Load(), pair, pair.Primary)
	if err != nil {
		status.Problems = append(status.Problems, err.Error())
		roots, _ = listPairRoots(ctx, env, s.table.Load(), pair, pair.Standby) // The first error says that the list may be incomplete.
	}
	for _, root := range behind.filter(roots) {
		status.OutOfSync = append(status.OutOfSync, UnsyncedTree{root.String(), getReason(pair, routing.BucketOf(root))})
	}
	return status
}
