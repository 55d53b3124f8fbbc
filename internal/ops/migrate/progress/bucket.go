package progress

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/internal/gzipdata"
	"github.com/imapproxy/imapproxy/routing/consulkv"
)

// The states of a row.
const (
	Waiting = "waiting"
	Moved   = "moved"
	Failed  = "failed"
)

// A Row is what has become of one user or subtree.
type Row struct {
	Name        string   `json:"name"`
	State       string   `json:"state"`
	Destination string   `json:"destination"`
	Messages    int64    `json:"messages"`
	Bytes       int64    `json:"bytes"`
	Error       string   `json:"error,omitempty"`
	Warnings    []string `json:"warnings,omitempty"`
	// Losses are the values of --accept-loss without which it has failed.
	Losses []string `json:"losses,omitempty"`
	// Round is the one in which it has failed.
	Round int `json:"round,omitempty"`
}

const (
	// maxRecent is how many rows a summary carries before all the rows are written again.
	maxRecent = 16
	// maxRowsValue keeps a bucket's rows within a transaction, beside its summary.
	maxRowsValue = 280 << 10
	// maxRowsJSON bounds what those may expand to.
	maxRowsJSON = 256 << 20
)

// A summary is the small part of a bucket's state, which is written for each user.
type summary struct {
	Bucket int `json:"bucket"`
	// DoneIn is the last round in which every user of the bucket was tried.
	DoneIn int `json:"done_in"`
	Counts
	Failures []Row `json:"failures,omitempty"`
	// Recent are rows that are newer than those under rowsDir.
	Recent []Row `json:"recent,omitempty"`
}

// A Bucket is the rows of the users whose routes lie in one bucket. It belongs to one goroutine.
type Bucket struct {
	worker  *Worker
	summary summary
	rows    map[string]Row
}

// The reasons for which a bucket cannot be claimed yet.
var (
	ErrClaimed = errors.New("another worker has the bucket")
	ErrBusy    = errors.New("the workers have as many buckets as they may")
)

func (w *Worker) bucketKeys(number int) (claim, summary, rows string) {
	return w.key(fmt.Sprintf("claims/%03d", number)), w.key(fmt.Sprintf("buckets/%03d", number)), fmt.Sprintf("%s%s/%03d", rowsDir, w.round.From, number)
}

// Claim takes a bucket for this worker, until [Bucket.Finish] or [Worker.Leave]. It returns [ErrBusy]
// rather than let all workers together have more than limit buckets, or this one more than its share of them.
func (w *Worker) Claim(ctx context.Context, number, limit int) (*Bucket, error) {
	claim, _, _ := w.bucketKeys(number)
	w.claimSlot <- struct{}{} // Otherwise its own claims could exceed its share.
	defer func() { <-w.claimSlot }()
	load, err := w.ReadLoad(ctx) // Unlike a claim that is withdrawn, this wakes no proxy.
	switch {
	case err != nil:
		return nil, err
	case slices.Contains(load.claimKeys, claim):
		return nil, ErrClaimed
	case len(load.claimKeys) >= limit || load.ownCount*load.workerCount >= limit:
		return nil, ErrBusy
	}
	pairs, err := w.lockBucket(ctx, number)
	if err != nil {
		return nil, err
	}
	if len(w.parseLoad(pairs).claimKeys) > limit { // Another worker has taken the last one meanwhile.
		_, err := w.kv.Transact(ctx, w.lease.Holds(claim), api.KVTxnOp{Verb: api.KVDelete, Key: claim})
		return nil, cmp.Or(err, ErrBusy)
	}
	return w.parseBucket(number, pairs)
}

// lockBucket returns the keys of the bucket and of the load.
func (w *Worker) lockBucket(ctx context.Context, number int) (api.KVPairs, error) {
	claim, _, _ := w.bucketKeys(number)
	pairs, err := w.kv.Transact(ctx, slices.Concat([]api.KVTxnOp{w.lease.Lock(claim, nil)}, w.listLoadOps(), w.listBucketOps(number))...)
	if errors.Is(err, consulkv.ErrConflict) {
		return nil, ErrClaimed
	}
	return pairs, err
}

// Read returns a bucket to look at.
func (w *Worker) Read(ctx context.Context, number int) (*Bucket, error) {
	pairs, err := w.kv.Transact(ctx, w.listBucketOps(number)...)
	if err != nil {
		return nil, err
	}
	return w.parseBucket(number, pairs)
}

func (w *Worker) listBucketOps(number int) []api.KVTxnOp {
	_, summaryKey, rowsKey := w.bucketKeys(number)
	return []api.KVTxnOp{{Verb: api.KVGetTree, Key: summaryKey}, {Verb: api.KVGetTree, Key: rowsKey}}
}

func (w *Worker) parseBucket(number int, pairs api.KVPairs) (_ *Bucket, err error) {
	_, summaryKey, rowsKey := w.bucketKeys(number)
	b := &Bucket{worker: w, summary: summary{Bucket: number}, rows: map[string]Row{}}
	var rows []Row
	for _, pair := range pairs {
		switch pair.Key {
		case summaryKey:
			err = json.Unmarshal(pair.Value, &b.summary)
		case rowsKey:
			var text []byte
			if text, err = gzipdata.Decompress(pair.Value, maxRowsJSON); err == nil {
				err = json.Unmarshal(text, &rows)
			}
		}
		if err != nil {
			return nil, fmt.Errorf("the key %s%s cannot be read; imapproxy migrate forget %s starts afresh: %w", w.kv.Prefix, pair.Key, w.round.From, err)
		}
	}
	for _, row := range append(rows, b.summary.Recent...) {
		b.put(row)
	}
	return b, nil
}

// IsDone reports whether every user of the bucket has been tried in this round.
func (b *Bucket) IsDone() bool { return b.summary.DoneIn == b.worker.round.Number }

// Row returns a name's row, which is zero if there is none. tried says that it has had its turn in this round.
func (b *Bucket) Row(name string) (row Row, tried bool) {
	row = b.rows[name]
	return row, row.State != Waiting && row.Round == b.worker.round.Number
}

// Rows returns all the rows, by name.
func (b *Bucket) Rows() []Row {
	return slices.SortedFunc(maps.Values(b.rows), func(x, y Row) int { return strings.Compare(x.Name, y.Name) })
}

func (b *Bucket) put(row Row) {
	if b.rows[row.Name] = row; row.State == "" {
		delete(b.rows, row.Name)
	}
}

// Set replaces a row, or with no state removes it. Save or Finish writes that.
func (b *Bucket) Set(row Row) {
	row.Round = b.worker.round.Number
	b.put(row)
	b.summary.Recent = append(slices.DeleteFunc(b.summary.Recent, func(other Row) bool { return other.Name == row.Name }), row)
}

// Save writes the bucket's state, provided that this worker still has it.
func (b *Bucket) Save(ctx context.Context) error {
	return b.save(ctx, len(b.summary.Recent) > maxRecent)
}

// Finish marks the bucket as done in this round, and gives it up.
func (b *Bucket) Finish(ctx context.Context) error {
	claim, _, _ := b.worker.bucketKeys(b.summary.Bucket)
	b.summary.DoneIn = b.worker.round.Number
	return b.save(ctx, len(b.summary.Recent) > 0, api.KVTxnOp{Verb: api.KVDelete, Key: claim})
}

func (b *Bucket) save(ctx context.Context, allRows bool, more ...api.KVTxnOp) error {
	claim, summaryKey, rowsKey := b.worker.bucketKeys(b.summary.Bucket)
	s, ops := &b.summary, []api.KVTxnOp{b.worker.lease.Holds(claim)}
	s.Counts, s.Failures = Counts{}, nil
	for _, row := range b.rows {
		switch row.State {
		case Moved:
			s.Moved, s.Messages, s.Bytes = s.Moved+1, s.Messages+row.Messages, s.Bytes+row.Bytes
		case Failed:
			if s.Failed++; s.Failed <= 2 {
				row.Warnings = nil
				s.Failures = append(s.Failures, row)
			}
		}
	}
	if allRows {
		s.Recent, ops = nil, append(ops, api.KVTxnOp{Verb: api.KVSet, Key: rowsKey, Value: encodeRows(b.Rows())})
	}
	value, _ := json.Marshal(s) // Strings and numbers always marshal.
	_, err := b.worker.kv.Transact(ctx, slices.Concat(ops, []api.KVTxnOp{{Verb: api.KVSet, Key: summaryKey, Value: value}}, more)...)
	return err
}

// encodeRows leaves out the warnings, and then shortens the errors, if the rows do not fit otherwise.
func encodeRows(rows []Row) []byte {
	for attempt := 0; ; attempt++ {
		text, _ := json.Marshal(rows) // Strings and numbers always marshal.
		if value := gzipdata.Compress(text); len(value) <= maxRowsValue || attempt == 2 {
			return value
		}
		for i := range rows {
			if rows[i].Warnings != nil {
				rows[i].Warnings = []string{"(too many to keep)"}
			}
			if attempt == 1 && rows[i].Error != "" {
				rows[i].Error = "(too many to keep; imapproxy move tells)"
			}
		}
	}
}
