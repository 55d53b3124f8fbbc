package moved_test

import (
	"testing"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/routing/moved"
	"github.com/imapproxy/imapproxy/test/lab"
)

func TestASlowPackerBringsBackNoOldRecord(t *testing.T) {
	client, err := api.NewClient(&api.Config{Address: lab.StartConsul(t, lab.ConsulOptions{}).Addr})
	if err != nil {
		t.Fatal(err)
	}
	ctx, kv, ann := t.Context(), consulkv.NewClient(consulkv.HTTPAgent{API: client}, "", "test/"), namespace.Inbox("ann")
	upTo := func(uidNext uint32) *moved.Move {
		return &moved.Move{Root: ann, Source: "old", Destination: "one", Mailboxes: map[string]moved.Mailbox{"user/ann": {UIDValidity: 1, UIDNext: uidNext}}}
	}
	packDespite := func(meanwhile func() error) []*moved.Move {
		if err := moved.Record(ctx, kv, upTo(5)); err != nil {
			t.Fatal(err)
		}
		if err := moved.Pack(ctx, kv, "old", func([]namespace.Name) error { return meanwhile() }); err != nil {
			t.Fatal(err)
		}
		moves, err := moved.In(ctx, kv, ann)
		if err != nil {
			t.Fatal(err)
		}
		return moves
	}
	if moves := packDespite(func() error {
		if err := moved.Record(ctx, kv, upTo(9)); err != nil {
			return err
		}
		return moved.Pack(ctx, kv, "old", func([]namespace.Name) error { return nil })
	}); len(moves) != 1 || !moves[0].AccountsFor(ann, 1, 9) {
		t.Errorf("the newer record is lost: %+v", moves)
	}
	if moves := packDespite(func() error { return moved.Forget(ctx, kv, upTo(5)) }); len(moves) != 0 {
		t.Errorf("a forgotten record is back: %+v", moves[0])
	}
}
