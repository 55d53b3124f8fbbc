package move

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/internal/config"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailstate"
	"github.com/imapproxy/imapproxy/internal/ops/mailstore"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/internal/ops/master"
	"github.com/imapproxy/imapproxy/routing/routingtest"
	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/memstore"
	"github.com/imapproxy/imapproxy/test/rig"
)

// A contract is two sessions of one user on one server. The mailbox Originals has four messages, with the UIDs 1 to 4.
type contract struct {
	*testing.T
	inbox         namespace.Name
	source, store mailsync.Store
	transfer      mailsync.Transfer
}

const contractDate = 1580702706

func contractBody(uid int) string { return fmt.Sprintf("Subject: %d\r\n\r\nThe body.\r\n", uid) }

func coversAll(namespace.Name) bool { return true }

func newMemoryContract(t *testing.T) contract {
	server, inbox := memstore.NewServer("memory"), namespace.Inbox("ann")
	server.Features = mailsync.Features{Control: true, SetsValidity: true}
	server.Create(inbox)
	for uid := 1; uid <= 4; uid++ {
		server.Create(inbox.Child("Originals")).Append(contractBody(uid), `\Seen`, contractDate)
	}
	source, store := &memstore.Session{Server: server, Covers: coversAll}, &memstore.Session{Server: server, Covers: coversAll}
	return contract{t, inbox, source, store, func(ctx context.Context, b mailsync.Batch) (mailsync.Receipt, error) {
		return store.CopyFrom(ctx, source, b)
	}}
}

func newServerContract(t *testing.T, server *lab.Server) contract {
	user := lab.NewUser(t)
	c := server.Login(t, user)
	c.Create("Originals")
	for uid := 1; uid <= 4; uid++ {
		c.OK(`APPEND Originals (\Seen) "03-Feb-2020 04:05:06 +0000" ` + lab.Literal(contractBody(uid)))
	}
	cluster := "backends: {server: " + server.Entry("master: cluster", server.Control()) + "}\nroutes: {default: server}"
	table := routingtest.Table(t, cluster)
	cfg, err := config.LoadCluster(rig.NewOperator(t, "cluster:\n  "+strings.ReplaceAll(cluster, "\n", "\n  ")).Config)
	rig.NoError(t, err)
	site := master.NewSite(cfg, table.Settings(), table.Backend("server"))
	t.Cleanup(site.Close)
	open := func() *mailstore.Account {
		login, err := site.Login(user)
		rig.NoError(t, err)
		account := &mailstore.Account{Site: site, Login: login, Scope: mailstore.Scope{Root: namespace.Inbox(user), Covers: coversAll, OtherMounts: func(string) []string { return nil }}}
		t.Cleanup(account.Disconnect)
		return account
	}
	source, store := open(), open()
	return contract{t, namespace.Inbox(user), source, store, func(ctx context.Context, b mailsync.Batch) (mailsync.Receipt, error) {
		return store.CopyFrom(ctx, source, b)
	}}
}

// The simulation proves something only if its store behaves as real servers do.
func TestEveryStoreKeepsTheContract(t *testing.T) {
	t.Parallel()
	t.Run("memory", func(t *testing.T) { newMemoryContract(t).run() })
	for _, kind := range lab.Products() {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			newServerContract(t, lab.Shared(t, kind)).run()
		})
	}
}

func uidSet(text string) (uids wire.UIDSet) {
	_ = uids.UnmarshalText([]byte(text))
	return uids
}

// expect reads a mailbox, and checks its next UID and each message's UID and flags.
func (c contract) expect(name namespace.Name, expected string) (mailstate.Snapshot, mailsync.Ref) {
	c.Helper()
	snapshot, err := c.store.Read(c.Context(), name, nil)
	rig.NoError(c.T, err)
	got := fmt.Sprint("next ", snapshot.Next)
	for _, m := range snapshot.Index {
		got += fmt.Sprintf(" %d(%s)", m.UID, m.Flags)
	}
	if status, err := c.store.ReadStatus(c.Context(), name); got != expected || err != nil || status != snapshot.Status || !status.TracksFlags {
		c.Fatalf("%s: got %s, expected %s; the statuses are %+v and %+v: %v", name, got, expected, snapshot.Status, status, err)
	}
	return snapshot, mailsync.Ref{Name: name, Validity: snapshot.Validity}
}

func (c contract) expectError(err, expected error) {
	c.Helper()
	if !errors.Is(err, expected) {
		c.Fatalf("got %v, expected %v", err, expected)
	}
}

func withFlags(messages mailstate.Index, flags string) mailstate.Index {
	changed := slices.Clone(messages)
	for i := range changed {
		changed[i].Flags = flags
	}
	return changed
}

func (c contract) run() {
	ctx, store, ok := c.Context(), c.store, func(err error) { c.Helper(); rig.NoError(c.T, err) }
	for _, s := range []mailsync.Store{c.source, store} {
		interrupted, err := s.Connect(ctx)
		if ok(err); interrupted {
			c.Error("a first session counts as interrupted")
		}
	}
	name, retention := c.inbox.Child("Copies"), namespace.Retention(c.inbox, lab.NewMessage("").Date)
	_, err := store.ReadStatus(ctx, name)
	c.expectError(err, mailsync.ErrNotFound)
	ok(store.Create(ctx, name))
	ok(store.Create(ctx, name))
	originals, originalRef := c.expect(c.inbox.Child("Originals"), `next 5 1(\Seen) 2(\Seen) 3(\Seen) 4(\Seen)`)

	// A reset sets the counters, and appends then get consecutive UIDs.
	_, ref := c.expect(name, "next 1")
	_, err = store.Reset(ctx, map[mailsync.Ref]mailsync.Reset{ref: {Validity: 77, ModSeq: 5000}})
	ok(err)
	empty, ref := c.expect(name, "next 1")
	if empty.Validity != 77 || empty.ModSeq < 5000 {
		c.Fatalf("after a reset: %+v", empty.Status)
	}
	batch := mailsync.Batch{Source: originalRef, Destination: ref, Commit: func([]mailsync.Digest) error { return errors.ErrUnsupported }}
	batch.Append = mailsync.Append{Messages: mailstate.Index{originals.Index[1], originals.Index[3]}, Fill: wire.UIDRange{First: 1, Last: 5}}
	_, err = c.transfer(ctx, batch)
	c.expectError(err, errors.ErrUnsupported)
	_, err = store.Connect(ctx)
	ok(err)
	c.expect(name, "next 1") // A batch that is not committed stores nothing.
	batch.Commit = func([]mailsync.Digest) error { return nil }
	receipt, err := c.transfer(ctx, batch)
	ok(err)
	filled, _ := c.expect(name, `next 6 1(\Deleted \Seen) 2(\Seen) 3(\Deleted \Seen) 4(\Seen) 5(\Deleted \Seen)`)
	digests, err := store.ReadDigests(ctx, ref, uidSet("2,4,9"))
	if ok(err); len(digests) != 2 || digests[2] != receipt.Digests[2] || digests[4] != receipt.Digests[4] || digests[2] == digests[4] ||
		receipt.Copies[4] != 4 || filled.Index[1].Date != contractDate || filled.Index[0].Size != int64(len(mailsync.Filler)) {
		c.Fatalf("the copies are %+v with %v, and the receipt is %v", filled.Index, digests, receipt)
	}
	_, err = store.Reset(ctx, map[mailsync.Ref]mailsync.Reset{ref: {Validity: 78}})
	c.expectError(err, mailsync.ErrConflict)

	// An expunge takes only what is marked, and a STORE only what is unchanged.
	c.expectError(store.Expunge(ctx, ref, uidSet("1:3,5")), mailsync.ErrConflict)
	before, _ := c.expect(name, `next 6 2(\Seen) 4(\Seen)`)
	ok(store.SetFlags(ctx, ref, withFlags(before.Index[:1], `\Answered`)))
	ok(store.SetFlags(ctx, ref, withFlags(before.Index, `\Flagged`)))
	after, _ := c.expect(name, `next 6 2(\Answered) 4(\Flagged)`)
	ok(store.ToggleFlag(ctx, ref, after.Index[0], 3))
	if toggled, _ := c.expect(name, `next 6 2(\Answered) 4(\Flagged)`); toggled.ModSeq < after.ModSeq+6 || after.Index[0].ModSeq <= before.ModSeq {
		c.Errorf("the mod-sequences are %d, %d and %d", before.ModSeq, after.ModSeq, toggled.ModSeq)
	}
	c.expectError(store.SetFlags(ctx, mailsync.Ref{Name: name, Validity: 76}, withFlags(after.Index, "")), mailsync.ErrConflict)

	// Counters only rise, and a copy gets the next UID.
	ok(store.Raise(ctx, ref, mailsync.Raise{Next: 200, ModSeq: 9000}))
	ok(store.Raise(ctx, ref, mailsync.Raise{Next: 100, ModSeq: 8000}))
	copies, err := store.Copy(ctx, ref, uidSet("2"), name)
	if raised, _ := c.expect(name, `next 201 2(\Answered) 4(\Flagged) 200(\Answered)`); err != nil || copies[2] != 200 || raised.ModSeq < 9000 {
		c.Errorf("the copy is %v at %+v: %v", copies, raised.Status, err)
	}

	// A retention mailbox is not listed, and blocks a RENAME to its name.
	ok(store.Create(ctx, retention))
	if err := store.Rename(ctx, name, retention); !errors.As(err, new(wire.Status)) {
		c.Fatalf("a RENAME to an existing mailbox: %v", err)
	}
	ok(store.Delete(ctx, retention))
	ok(store.Rename(ctx, name, retention))
	if status, err := store.ReadStatus(ctx, retention); err != nil || status.Messages != 3 {
		c.Errorf("after the RENAME: %+v, %v", status, err)
	}
	names, err := store.List(ctx)
	if ok(err); !slices.Equal(namespace.ParentsFirst(names), []namespace.Name{c.inbox, originalRef.Name}) {
		c.Errorf("the mailboxes are %v", names)
	}
	if store.ReadFeatures(ctx).SetsValidity {
		ok(store.SetValidity(ctx, originalRef, 99))
		if status, err := store.ReadStatus(ctx, originalRef.Name); err != nil || status.Validity != 99 || status.Messages != 4 {
			c.Errorf("with a new UIDVALIDITY: %+v, %v", status, err)
		}
	}
}
