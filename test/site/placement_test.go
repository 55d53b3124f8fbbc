package site

import (
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestRebalanceMovesBytesByWeight(t *testing.T) {
	lab.Slow(t)
	f, large := newDovecotFixture(t, "alice", "bob", "carol"), newMessageOfSize(60)
	f.old.Login(t, "alice").Append("INBOX", large)
	f.old.Login(t, "bob").Append("INBOX", newMessageOfSize(10))
	f.old.Login(t, "carol").Append("INBOX", newMessageOfSize(10))
	f.Expect("backend set new --weight 3", 0, "...")
	f.Expect("rebalance --dry-run", 0, "...USER FROM TO SIZE alice old new 60 kB Would move 1 user. Nothing was changed.")
	f.Expect("route list --backend new", 0, "NAME BACKENDS MODE NOTES")
	f.Expect("rebalance", 0, "...")
	f.new.Login(t, "alice").ExpectMessages("INBOX", large)
	f.Expect("route list --backend new", 0, "NAME BACKENDS MODE NOTES user/alice new auto -")
	f.Expect("route list --backend typo", 1, `...no backend "typo"`)
	f.Expect("rebalance", 0, "...No move is needed.")

	f.Put("backends/stopped", lab.Entry(lab.FreeAddr(t), "master: cluster"))
	f.Expect("backend list", 0, "...BYTES STALE HEALTH new ... 60 kB 0 B up old ... 20 kB 60 kB up stopped ... - - down")
	f.Expect("rebalance old typo", 1, `...no backend "typo"...`)
}

func TestMigrateMovesOneDomain(t *testing.T) {
	lab.Slow(t)
	users := []string{"alice@example.net", "bob@example.net", "alice@example.com", "carol"}
	f, message := newDovecotFixture(t, users...), lab.NewMessage("hello")
	for _, user := range users {
		f.old.Login(t, user).Append("INBOX", message)
	}
	f.Expect("migrate --from old --to new --domain typo.example", 1, "...--domain...typo.example...")
	f.Expect("migrate --from old --to new --domain Example.NET", 0, "...route set domain/example.net new...")
	f.Expect("route export", 0, "name,backends,mode default,old, user/alice@example.net,new, user/bob@example.net,new,")
	f.new.Login(t, "bob@example.net").ExpectMessages("INBOX", message)
}

func TestManualMoveClearsMigrationFailure(t *testing.T) {
	lab.Slow(t)
	f := newDovecotFixture(t, "alice")
	f.old.Login(t, "alice").Append("INBOX", lab.NewMessage("hello"))
	f.Expect("migrate --from old --to new --with false", 1, "...")
	f.Expect("migrate status", 0, "old to new: 0 of 1 moved, 1 failed...")
	f.Expect("move user/alice new", 0, "...")
	f.Expect("migrate status --json", 0, `..."total":1,"moved":1,"failed":0,..."waiting":0,..."failures":[]}]`)
	f.Expect("route place bob", 0, "...routes to new. warning: old is left out as the source of a migration...")
}
