package tableview

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/routing/internal/keypath"
	"github.com/imapproxy/imapproxy/routing/internal/packed"
)

// ErrDamaged is the cause of every problem with the manifest or a pack. The
// BuildTable then lacks routes, and nobody knows which.
var ErrDamaged = errors.New("the imported routes are damaged")

func (v *View) recordDamage(key string, err error) {
	v.Damage = append(v.Damage, Problem{key, fmt.Errorf("%w: %w", ErrDamaged, err)})
}

// keepPack leaves a bucket its last good routes. Without any, it is unavailable.
func (v *View) keepPack(bucket int) {
	v.Packs[bucket], v.outdated[bucket] = cmp.Or(v.Packs[bucket], LostPack), true
}

// keepAllPacks is keepPack for a manifest that cannot be used.
func (v *View) keepAllPacks(cause error) {
	v.recordDamage(ManifestKey, cause)
	known := v.hasPacks()
	for i := range v.Packs {
		if v.outdated[i] = true; !known {
			v.Packs[i] = LostPack
		}
	}
}

func (v *View) hasPacks() bool {
	return slices.ContainsFunc(v.Packs[:], func(p *Pack) bool { return p != nil && p != LostPack })
}

// checkManifest compares v's manifest with the packs that are stored, and notes
// any damage in v. It returns nil if no part of the manifest can be used.
func checkManifest(ctx context.Context, kv *consulkv.Client, v *View, keys packed.Keys) (*packed.Manifest, error) {
	m, err := v.DecodeManifest()
	if v.Manifest == nil && (v.imported || v.hasPacks()) {
		err = errors.New("it is gone") // No command deletes it.
	}
	if err != nil {
		v.keepAllPacks(err)
		return nil, nil
	}
	orphans, err := findLostParts(ctx, kv, v, keys.Orphans(m))
	switch {
	case err != nil:
		return nil, err
	case len(orphans) > 0 && v.Manifest == nil:
		v.keepAllPacks(errors.New("it is gone, though there are packs; or else an older imapproxy was interrupted in its first import"))
		return nil, nil
	case len(orphans) > 0:
		v.recordDamage(ManifestKey, fmt.Errorf("it leaves out packs such as %s, so it was edited or replaced by an older one", orphans[0].Key))
	}
	for _, part := range orphans {
		v.keepPack(part.Bucket)
	}
	return m, nil
}

// DecodeManifest returns an empty manifest if v has none.
func (v *View) DecodeManifest() (*packed.Manifest, error) {
	if v.Manifest == nil {
		return packed.NewManifest(), nil
	}
	return packed.DecodeManifest(v.Manifest.Value)
}

// findLostParts returns the orphans that were written before the manifest. A later
// one was never in force: release 2f79792 left such packs, without the mark
// "unfinished", when an import was interrupted.
func findLostParts(ctx context.Context, kv *consulkv.Client, v *View, orphans []packed.Part) (lost []packed.Part, err error) {
	explained := map[string]bool{}
	for _, part := range orphans {
		if _, seen := explained[part.Generation]; !seen {
			pairs, err := kv.ReadIfUnchanged(ctx, ManifestKey, v.Manifest, api.KVTxnOp{Verb: api.KVGet, Key: part.Key})
			if errors.Is(err, consulkv.ErrConflict) {
				return nil, ErrOvertaken
			} else if err != nil {
				return nil, err
			}
			stored := Snapshot(pairs).Get(part.Key)
			explained[part.Generation] = stored != nil && v.Manifest != nil && stored.ModifyIndex > v.Manifest.ModifyIndex
		}
		if !explained[part.Generation] {
			lost = append(lost, part)
		}
	}
	return lost, nil
}

// KeepAbsorbed brings back the routes that were deleted since earlier, where
// v's packs may be outdated. An import may have absorbed them into a pack that
// cannot be read.
func (v *View) KeepAbsorbed(earlier *View) {
	if len(v.Damage) == 0 {
		return
	}
	for name, value := range earlier.values {
		if path, ok := strings.CutPrefix(name, RoutesDir); ok && v.values[name] == nil {
			if key, err := keypath.Parse(path); err == nil && v.outdated[key.Bucket()] {
				v.values[name] = value
			}
		}
	}
	v.gather()
}

// CheckUndamaged fails if v shows damage. A change that is based on what is left
// would make the loss permanent.
func (v *View) CheckUndamaged() error {
	if len(v.Damage) == 0 {
		return nil
	}
	return fmt.Errorf("the key %s: %w; nothing was changed, and imapproxy check says how to repair it, with a snapshot or route import --replace", v.Damage[0].Key, v.Damage[0].Err)
}
