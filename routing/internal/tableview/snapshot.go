package tableview

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/routing/internal/generation"
	"github.com/imapproxy/imapproxy/routing/internal/registration"
)

// A Snapshot is every key but the packs at one instant, less the prefix.
type Snapshot api.KVPairs

// ReadSnapshot also returns the index of the whole prefix, which is no older than the snapshot.
func ReadSnapshot(ctx context.Context, kv *consulkv.Client) (n Snapshot, index uint64, err error) {
	var ops []api.KVTxnOp
	for _, start := range slices.Concat([]string{generation.Key, SettingsKey, ManifestKey, ImportKey}, listEntryDirs(), []string{registration.Dir}) {
		// Unlike get, get-tree does not fail for a key that is absent. For ImportKey it reads ImportedKey too.
		ops = append(ops, api.KVTxnOp{Verb: api.KVGetTree, Key: start})
	}
	pairs, err := kv.Transact(ctx, ops...)
	if err == nil && len(pairs) > 0 {
		index, err = checkNoneHidden(ctx, kv)
	}
	if err != nil {
		return nil, 0, err
	}
	return Snapshot(consulkv.WithoutFolders(pairs)), index, nil
}

// checkNoneHidden fails if the token may read only some of the keys. A route that
// it hid would fall through to a shorter one. A transaction leaves such keys out in
// silence; a listing says that it has.
func checkNoneHidden(ctx context.Context, kv *consulkv.Client) (index uint64, err error) {
	_, meta, err := kv.ListKeys(ctx, "", "/", 1)
	if err != nil {
		return 0, err
	}
	if meta.ResultsFilteredByACLs {
		err = kv.Explain(fmt.Errorf("the ACL token may not read all of the keys under %s", kv.Prefix))
	}
	return meta.LastIndex, err
}

// Get returns the pair of that key, or nil.
func (n Snapshot) Get(key string) *api.KVPair {
	if i := slices.IndexFunc(n, func(p *api.KVPair) bool { return p.Key == key }); i >= 0 {
		return n[i]
	}
	return nil
}

// importLock returns the lock of the import that is running, or nil.
func (n Snapshot) importLock() *api.KVPair {
	if lock := n.Get(ImportKey); lock != nil && lock.Session != "" {
		return lock
	}
	return nil
}

// SelectPrefix returns the pairs in a folder.
func (n Snapshot) SelectPrefix(dir string) Snapshot {
	return slices.DeleteFunc(slices.Clone(n), func(p *api.KVPair) bool { return !strings.HasPrefix(p.Key, dir) })
}

// ErrNoKeys is the cause of an error from CheckFilled.
var ErrNoKeys = errors.New("there are no keys")

// CheckFilled refuses a snapshot that could route nothing. A token that cannot
// ReadSnapshot gets an empty list, not an error, just as a wiped prefix does.
func CheckFilled(kv *consulkv.Client, n Snapshot) error {
	var missing string
	switch {
	case len(n.SelectPrefix(BackendsDir)) == 0:
		missing = BackendsDir
	case len(n.SelectPrefix(RoutesDir)) == 0 && n.Get(ManifestKey) == nil && n.Get(ImportedKey) == nil:
		missing = RoutesDir
	default:
		return nil
	}
	return kv.Explain(fmt.Errorf("%w under %s%s, or the ACL token may not read them", ErrNoKeys, kv.Prefix, missing))
}
