// Package progress keeps a migration's state in Consul, so that several
// machines can share the work and anyone can watch it.
//
// A migration is named for its source. Its users are split by the bucket of their
// routes. A [Worker] claims one bucket at a time under a Consul session, so a dead
// worker's buckets are taken over. A migration has at most three keys for each
// bucket, however many users it moves. The table, not this state, says where a user lives.
package progress

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/routing/consulkv"
)

const (
	// dir holds SOURCE/plan, SOURCE/workers/SESSION, SOURCE/claims/017 and SOURCE/buckets/017.
	dir = "migrations/"
	// rowsDir holds SOURCE/017, which only workers read.
	rowsDir = "migration-rows/"
	format  = 1
	// maxFailures bounds the failures that a status names.
	maxFailures = 20
)

// A Plan is what a migration's workers must agree on.
type Plan struct {
	From string   `json:"from"`
	To   []string `json:"to"`
	// Everyone is set if the whole source is to be emptied. Otherwise Users is a checksum of the list.
	Everyone bool   `json:"everyone"`
	Users    string `json:"users_sha256,omitempty"`
}

// A round lasts for as long as any worker is at work. Each tries every user once more who has not moved.
type round struct {
	Format int `json:"format"`
	Plan
	Number      int       `json:"round"`
	Started     time.Time `json:"started"`
	Total       int       `json:"total"`
	MovedBefore int       `json:"moved_before"`
}

// Counts add up rows.
type Counts struct {
	Moved    int   `json:"moved"`
	Failed   int   `json:"failed"`
	Messages int64 `json:"messages"`
	Bytes    int64 `json:"bytes"`
}

// A Status is how far one migration is.
type Status struct {
	Plan
	Started time.Time `json:"started"`
	Total   int       `json:"total"`
	Counts
	Waiting int `json:"waiting"`
	// Workers name the processes that are at work.
	Workers []string `json:"workers"`
	// PerMinute is the users moved since Started, and SecondsLeft what the rest would take at that rate. Either is 0 if unknown.
	PerMinute   float64 `json:"users_per_minute"`
	SecondsLeft int64   `json:"seconds_left"`
	Failures    []Row   `json:"failures"`

	round   round
	plan    *api.KVPair
	buckets []int
}

// All returns every migration, by source.
func All(ctx context.Context, kv *consulkv.Client) ([]*Status, error) { return read(ctx, kv, dir) }

// Await is All, once anything may have changed since index. It also returns the index to wait on next.
func Await(ctx context.Context, kv *consulkv.Client, index uint64) ([]*Status, uint64, error) {
	keys, meta, err := kv.ListKeys(ctx, dir, "/", index)
	if err != nil {
		return nil, 0, err
	} else if len(keys) == 0 {
		return nil, meta.LastIndex, nil
	}
	all, err := All(ctx, kv)
	return all, meta.LastIndex, err
}

// Of returns the migration from a source, or nil.
func Of(ctx context.Context, kv *consulkv.Client, source string) (*Status, error) {
	all, err := read(ctx, kv, dir+source+"/")
	return append(all, nil)[0], err
}

func read(ctx context.Context, kv *consulkv.Client, start string) ([]*Status, error) {
	pairs, err := kv.Tree(ctx, start)
	if err != nil {
		return nil, err
	}
	all := []*Status{}
	for _, pair := range pairs { // They are in order.
		source, rest, _ := strings.Cut(strings.TrimPrefix(pair.Key, dir), "/")
		if len(all) == 0 || all[len(all)-1].From != source {
			all = append(all, &Status{Plan: Plan{From: source}, Workers: []string{}, Failures: []Row{}})
		}
		if err := all[len(all)-1].add(rest, pair); err != nil {
			return nil, fmt.Errorf("the key %s%s cannot be read; imapproxy migrate forget %s starts afresh: %w", kv.Prefix, pair.Key, source, err)
		}
	}
	for _, s := range all {
		s.Total = max(s.Total, s.Moved+s.Failed)
		s.Waiting = s.Total - s.Moved - s.Failed
		if moved := s.Moved - s.round.MovedBefore; moved > 0 && len(s.Workers) > 0 && time.Since(s.Started) > 0 {
			s.PerMinute = float64(moved) / time.Since(s.Started).Minutes()
			s.SecondsLeft = int64(float64(s.Waiting) / s.PerMinute * 60)
		}
	}
	return slices.DeleteFunc(all, func(s *Status) bool { return s.plan == nil }), nil
}

func (s *Status) add(key string, pair *api.KVPair) error {
	switch kind, _, _ := strings.Cut(key, "/"); kind {
	case "plan":
		if err := json.Unmarshal(pair.Value, &s.round); err != nil {
			return err
		} else if s.round.Format != format {
			return fmt.Errorf("it has format %d, not %d", s.round.Format, format)
		}
		s.round.From = s.From
		s.plan, s.Plan, s.Started, s.Total = pair, s.round.Plan, s.round.Started, s.round.Total
	case "workers":
		if pair.Session != "" {
			s.Workers = append(s.Workers, string(pair.Value))
		}
	case "buckets":
		var b summary
		if err := json.Unmarshal(pair.Value, &b); err != nil {
			return err
		}
		s.buckets = append(s.buckets, b.Bucket)
		s.Counts = Counts{s.Moved + b.Moved, s.Failed + b.Failed, s.Messages + b.Messages, s.Bytes + b.Bytes}
		s.Failures = append(s.Failures, b.Failures[:min(len(b.Failures), maxFailures-len(s.Failures))]...)
	}
	return nil
}

// Forget deletes a migration's state. It changes no route, and fails while a worker is at work.
func Forget(ctx context.Context, kv *consulkv.Client, source string) error {
	pairs, err := kv.Tree(ctx, dir+source+"/")
	switch at := slices.IndexFunc(pairs, func(p *api.KVPair) bool { return p.Session != "" && strings.Contains(p.Key, "/workers/") }); {
	case err != nil:
		return err
	case len(pairs) == 0:
		return fmt.Errorf("there is no migration from %q", source)
	case at >= 0:
		return fmt.Errorf("%s is still at work on it", pairs[at].Value)
	}
	_, err = kv.Transact(ctx, deleteAll(source)...)
	return err
}

func deleteAll(source string) []api.KVTxnOp {
	return []api.KVTxnOp{{Verb: api.KVDeleteTree, Key: dir + source + "/"}, {Verb: api.KVDeleteTree, Key: rowsDir + source + "/"}}
}
