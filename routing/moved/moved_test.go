package moved_test

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/routing/moved"
	"github.com/imapproxy/imapproxy/test/lab"
)

func TestMain(m *testing.M) { lab.Main(m) }

func TestARecordAccountsOnlyForWhatWasCopied(t *testing.T) {
	ann := namespace.Inbox("ann")
	m := &moved.Move{Root: ann, Except: []string{"user/ann/Stays"}, Mailboxes: map[string]moved.Mailbox{"user/ann": {UIDValidity: 7, UIDNext: 5}}}
	if !m.AccountsFor(ann, 7, 5) || m.AccountsFor(ann, 7, 6) || m.AccountsFor(ann, 8, 5) || m.AccountsFor(ann.Child("New"), 7, 5) {
		t.Error("it accounts for other mail")
	}
	if !m.Covers(ann.Child("Stays2")) || m.Covers(ann.Child("Stays", "x")) {
		t.Error("it covers another subtree")
	}
}

func TestPackingChangesNoRecord(t *testing.T) {
	client, err := api.NewClient(&api.Config{Address: lab.StartConsul(t, lab.ConsulOptions{}).Addr})
	if err != nil {
		t.Fatal(err)
	}
	ctx, kv, random := t.Context(), consulkv.NewClient(consulkv.HTTPAgent{API: client}, "", "test/"), rand.New(rand.NewPCG(1, 2))
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	// One tree fills several parts of its bucket.
	ann, want := namespace.Inbox("ann"), map[namespace.Name]string{}
	for step := range 600 {
		m := &moved.Move{Root: ann.Child(fmt.Sprint(random.IntN(150))), Source: "old", Destination: fmt.Sprint("step", step), Mailboxes: map[string]moved.Mailbox{}}
		for range 60 {
			m.Mailboxes[fmt.Sprint(random.Uint64())] = moved.Mailbox{}
		}
		switch choice := random.IntN(100); {
		case choice < 2:
			must(moved.Pack(ctx, kv, "old", func([]namespace.Name) error { return nil }))
		case choice < 20:
			must(moved.Forget(ctx, kv, m))
			delete(want, m.Root)
		default:
			must(moved.Record(ctx, kv, m))
			want[m.Root] = m.Destination
		}
	}
	for _, name := range []namespace.Name{ann, {}} {
		got, err := moved.In(ctx, kv, name)
		if must(err); len(got) != len(want) {
			t.Errorf("%d records, want %d", len(got), len(want))
		}
		for _, m := range got {
			if m.Destination != want[m.Root] {
				t.Errorf("%s is from %s, want %s", m.Root, m.Destination, want[m.Root])
			}
		}
	}
	if parts, _ := kv.Tree(ctx, "moved-packs/"); len(parts) < 2 {
		t.Errorf("%d parts were written", len(parts))
	}
}
