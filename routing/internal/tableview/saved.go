package tableview

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/internal/packed"
	"github.com/imapproxy/imapproxy/routing/internal/savedtable"
)

// ToSaved returns the last good content of each key, as a state directory stores it.
func (v *View) ToSaved(prefix string, instances map[string]savedtable.Instance) *savedtable.Table {
	saved := &savedtable.Table{Prefix: prefix, Packs: map[int][]byte{}, Services: instances}
	for _, latest := range v.ListPairs() {
		pair := *latest
		if value := v.values[pair.Key]; value != nil && value.good != nil {
			pair.Value, pair.Session = value.good.Value, value.good.Session
		} else if pair.Key == ManifestKey {
			pair.Value = nil // Only its indexes are needed.
		}
		saved.Pairs = append(saved.Pairs, &pair)
	}
	for i, p := range v.Packs {
		if p != nil {
			saved.Packs[i] = p.Data
		}
	}
	return saved
}

// ReadSaved returns the view that is saved in dir for prefix, and where its services were.
func ReadSaved(ctx context.Context, dir, prefix string) (*View, map[string]savedtable.Instance, error) {
	saved, err := savedtable.Read(dir, prefix)
	if err != nil {
		return nil, nil, err
	}
	n := Snapshot(saved.Pairs)
	// The first release took blank settings for the defaults, and saved them as good.
	if pair := n.Get(SettingsKey); pair != nil && errors.Is(decodeFilled(pair.Value, new(routing.Settings)), errBlank) {
		pair.Value = []byte("{}")
	}
	v := new(View).Advance(n)
	var decoder packed.Decoder
	err = ForEachBucket(ctx, func(_ context.Context, i int) (err error) {
		if data, ok := saved.Packs[i]; data != nil {
			v.Packs[i], err = buildPack(&decoder, i, data, v.DefaultDomain())
		} else if ok {
			v.Packs[i] = LostPack
		}
		return err
	})
	if err != nil {
		return nil, nil, fmt.Errorf("a pack in it is damaged: %w", err)
	}
	if slices.Contains(v.Packs[:], LostPack) {
		v.recordDamage(ManifestKey, errors.New("some could not be read when this table was saved"))
	}
	return v, saved.Services, v.CheckSettings()
}
