package moved

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/internal/gzipdata"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/routing/internal/keypath"
)

const (
	// dir holds one key for each subtree and each backend that it has left, such as moved/user/alice/.mail1.
	dir = "moved/"
	// maxValue keeps a record within one transaction. A longer one is compressed.
	maxValue = 300 << 10
	// maxExpanded bounds what a compressed value may expand to.
	maxExpanded = 64 << 20
)

// No level of a path starts with a dot, so the source cannot be taken for a mailbox.
func (m *Move) key() string { return dir + keypath.Format(routing.KeyOf(m.Root)) + "/." + m.Source }

// CheckpointPrefix returns the key prefix of the checkpoints of unfinished moves to a backend, at and below a name.
func CheckpointPrefix(destination string, name namespace.Name) string {
	return "checkpoints/" + destination + "/" + keypath.Format(routing.KeyOf(name)) + "/"
}

// In returns the finished moves in the tree that holds name, newest first.
// For the zero name it returns those of the whole cluster.
func In(ctx context.Context, kv *consulkv.Client, name namespace.Name) ([]*Move, error) {
	if name.IsZero() {
		return InBuckets(ctx, kv, 0, routing.Buckets)
	}
	root := routing.KeyOf(name.Root())
	if name.Owner() != "" {
		return read(ctx, kv, dir+keypath.Format(root)+"/", root.Bucket(), root.Bucket()+1)
	}
	moves, err := read(ctx, kv, dir+"shared", root.Bucket(), root.Bucket()+1)
	return slices.DeleteFunc(moves, func(m *Move) bool { return m.Root.Root() != name.Root() && !m.IsInOtherDomain(name) }), err
}

// InBuckets is In for the trees whose routes lie in the buckets from first up to, but not including, end.
func InBuckets(ctx context.Context, kv *consulkv.Client, first, end int) ([]*Move, error) {
	return read(ctx, kv, dir, first, end)
}

func read(ctx context.Context, kv *consulkv.Client, start string, first, end int) ([]*Move, error) {
	// These come first, so that a record which is packed meanwhile is not missed.
	own, err := kv.Tree(ctx, start)
	if err != nil {
		return nil, err
	}
	values, err := readPacks(ctx, kv, start, first, end)
	if err != nil {
		return nil, err
	}
	for _, pair := range own {
		values[pair.Key] = pair.Value
	}
	var moves []*Move
	for _, key := range slices.Sorted(maps.Keys(values)) {
		m, err := decode(key, values[key])
		if err != nil {
			return nil, fmt.Errorf("the key %s%s is not the record of a move; delete it to go on without: %w", kv.Prefix, key, err)
		}
		if bucket := routing.KeyOf(m.Root).Bucket(); first <= bucket && bucket < end {
			moves = append(moves, m)
		}
	}
	slices.SortStableFunc(moves, func(a, b *Move) int { return b.Switched.Compare(a.Switched) })
	return moves, nil
}

func decode(key string, value []byte) (*Move, error) {
	path, source, _ := strings.Cut(strings.TrimPrefix(key, dir), "/.")
	root, err := keypath.Parse(path)
	if err == nil {
		err = routing.CheckBackendName(source)
	}
	if err == nil && bytes.HasPrefix(value, []byte("\x1f\x8b")) {
		value, err = gzipdata.Decompress(value, maxExpanded)
	}
	if err != nil {
		return nil, err
	}
	m := &Move{Root: root.Name(), Source: source}
	if err := json.Unmarshal(value, m); err != nil {
		return nil, err
	}
	if m.Mailboxes == nil {
		return nil, fmt.Errorf("it lacks %q", "mailboxes")
	}
	return m, nil
}

// Op returns the operation that writes a move, in place of any earlier one of its subtree from its source.
func (m *Move) Op() (api.KVTxnOp, error) {
	value, err := json.Marshal(m)
	if len(value) > maxValue {
		value = gzipdata.Compress(value)
	}
	if len(value) > maxValue {
		err = fmt.Errorf("%d mailboxes are too many for Consul to record in one move; move some subtrees of %s first", len(m.Mailboxes), m.Root)
	}
	return api.KVTxnOp{Verb: api.KVSet, Key: m.key(), Value: value}, err
}

// Record carries out [Move.Op].
func Record(ctx context.Context, kv *consulkv.Client, m *Move) error {
	op, err := m.Op()
	if err == nil {
		_, err = kv.Transact(ctx, op)
	}
	return err
}

// Forget deletes the record of a move.
func Forget(ctx context.Context, kv *consulkv.Client, m *Move) error {
	return extendPack(ctx, kv, routing.KeyOf(m.Root).Bucket(), []byte(m.key()+"\t\n"), false, api.KVTxnOp{Verb: api.KVDelete, Key: m.key()})
}
