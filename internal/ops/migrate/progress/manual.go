package progress

import (
	"context"
	"errors"
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consulkv"
)

// IsEmptying reports whether one of migrations takes every user from source.
func IsEmptying(migrations []*Status, source string) bool {
	return slices.ContainsFunc(migrations, func(s *Status) bool { return s.From == source && s.Everyone })
}

// RecordManualMove marks name as moved to destination in each migration from another backend in which it has failed.
func RecordManualMove(ctx context.Context, kv *consulkv.Client, name namespace.Name, destination string) error {
	migrations, err := All(ctx, kv)
	for _, s := range migrations {
		if s.Failed > 0 && s.From != destination {
			err = errors.Join(err, s.clearFailure(ctx, kv, name, destination))
		}
	}
	return err
}

func (s *Status) clearFailure(ctx context.Context, kv *consulkv.Client, name namespace.Name, destination string) error {
	lease, err := kv.NewLease(ctx, "migration from "+s.From)
	if err != nil {
		return err
	}
	defer lease.End(ctx)
	w, number := &Worker{kv: kv, lease: lease, round: s.round}, routing.KeyOf(name).Bucket()
	pairs, err := w.lockBucket(ctx, number)
	if err != nil {
		return err
	}
	b, err := w.parseBucket(number, pairs)
	if err != nil {
		return err
	}
	row, _ := b.Row(name.String())
	if row.State != Failed {
		return nil
	}
	b.Set(Row{Name: row.Name, State: Moved, Destination: destination, Messages: row.Messages, Bytes: row.Bytes})
	return b.Save(ctx)
}
