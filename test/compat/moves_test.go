package compat

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// The files of a cluster in which a release has made moves and migrations, with
// control on both backends. Release 2f79792 had neither control nor migrations.
const (
	movesKeys      = "moves/consul.json"
	movesMailboxes = "moves/mailboxes.json"
	movesJournals  = "moves/journals/" // USER.jsonl, for each of interruptedUsers
)

// The users of that cluster. A migration takes users in the order of their
// buckets, which is that of the last three.
const (
	movedUser     = "ann"  // moved from old to new; the record has its own key
	packedUser    = "ben"  // migrated from new to old; the record is packed
	uidKeeperUser = "fay"  // copied to new with the same UIDs, and not switched
	migratedUser  = "cleo" // moved by the interrupted migration from old to new
	copiedUser    = "dan"  // copied by that migration, and not switched
	waitingUser   = "eve"  // not started by that migration
)

var (
	moveUsers        = []string{movedUser, packedUser, uidKeeperUser, migratedUser, copiedUser, waitingUser}
	interruptedUsers = []string{uidKeeperUser, copiedUser}
)

func newControlledCluster(t *testing.T) *cluster {
	options := lab.DovecotOptions{Control: true, Users: map[string]string{}}
	for _, user := range moveUsers {
		options.Users[user] = lab.Password
	}
	return newCluster(t, options)
}

// getJournalPath returns where a release keeps the journal of moving a user to the backend new.
func (c *cluster) getJournalPath(user string) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %q", "user/"+user, "new", c.new.Addr))
	return filepath.Join(c.Dir, "state", "moves", fmt.Sprintf("%x.jsonl", sum[:12]))
}

// getMigrateArgs returns the command of the interrupted migration.
func (c *cluster) getMigrateArgs() []string {
	users := lab.WriteFile(c, c.Dir, "users.txt", migratedUser+"\n"+copiedUser+"\n"+waitingUser+"\n")
	return []string{"migrate", "--from=old", "--to=new", "--keep-uids", "--parallel=1", "--confirm-timeout=1m", "--users", users}
}

func recordMoves(t *testing.T, b build, r record) {
	c := newControlledCluster(t)
	for _, name := range []string{"old", "new"} {
		server := c.getServer(name)
		c.run(b, "backend", "set", name, server.Addr, "--tls=none", "--master=cluster", "--control=doveadm", "--control-url=http://"+server.ControlAddr)
	}
	c.run(b, "backend", "set", "new", "--weight=3", "--lmtp=new.invalid:24", "--lmtp-tls=none")
	c.run(b, "route", "set", "default", "old")
	c.run(b, "route", "set", "user/"+packedUser, "new")
	for _, user := range moveUsers {
		home := c.old
		if user == packedUser {
			home = c.new
		}
		session, flagged := home.Login(t, user), lab.NewMessage("flagged")
		flagged.Flags = []string{`\Flagged`}
		session.Create("Work")
		session.Append("Work", lab.NewMessage("UID gap"), lab.NewMessage("first"), flagged, lab.NewMessage("third"))
		c.expungeFirst(home, user)
	}

	// The audit records this share. The later move adds a key for the other.
	c.new.Login(t, packedUser).OK("SETACL Work " + movedUser + " lr")
	c.run(b, "migrate", "--from=new", "--to=old", "--keep-uids")
	c.run(b, "audit")
	c.interruptMigration(b)
	c.interruptMove(b, uidKeeperUser, "--keep-uids")
	c.old.Login(t, movedUser).OK("SETACL Work " + waitingUser + " lr")
	c.run(b, "move", "user/"+movedUser, "new", "--keep-uids")

	for _, user := range interruptedUsers {
		r.write(t, movesJournals+user+".jsonl", rig.ReadFile(t, c.getJournalPath(user)))
	}
	c.recordKeys(r, movesKeys)
	snapshots, err := json.MarshalIndent(c.snapshotMailboxes(), "", "\t")
	rig.NoError(t, err)
	r.write(t, movesMailboxes, string(snapshots)+"\n")
}

// interruptMigration kills a migration during the hold of copiedUser.
func (c *cluster) interruptMigration(b build) {
	hasKey := func(part string) bool {
		return strings.Contains(c.consul.API(c, "GET", "/v1/kv/imapproxy/?keys", ""), part)
	}
	type session struct{ ID string }

	// A reservation delays copiedUser until a proxy is registered that confirms no hold.
	blocker := rig.FromJSON[session](c.T, c.consul.API(c, "PUT", "/v1/session/create", `{"Behavior": "delete"}`))
	c.consul.API(c, "PUT", "/v1/kv/imapproxy/moves/"+blocker.ID+"?acquire="+blocker.ID, `{"root": "user/`+copiedUser+`"}`)
	migration := lab.Start(c, c.command(b, c.getMigrateArgs()...))
	lab.WaitUntil(c, "the first user's switch", func() bool { return hasKey("moved/user/"+migratedUser) && !hasKey("holds/") })
	c.consul.Put(c, "imapproxy/proxies/silent/host-1", "{}")
	c.consul.API(c, "PUT", "/v1/session/destroy/"+blocker.ID, "")
	lab.WaitUntil(c, "the second user's hold", func() bool { return hasKey("holds/") })
	migration.Kill()

	// Consul would expire these sessions after their TTL.
	for _, s := range rig.FromJSON[[]session](c.T, c.consul.API(c, "GET", "/v1/session/list", "")) {
		c.consul.API(c, "PUT", "/v1/session/destroy/"+s.ID, "")
	}
	c.run(b, "proxy", "forget", "silent")
}

// The steps share one cluster, and each concerns its own users.
func TestMovesAndMigrationsOfAReleaseContinue(t *testing.T) {
	forEachRelease(t, func(t *testing.T, r record) {
		if filepath.Base(string(r)) == "2f79792" {
			return // TestStoredStateOfAReleaseOpensWhole resumes its move.
		}
		c := newControlledCluster(t)
		for _, snapshot := range rig.FromJSON[[]mailboxSnapshot](t, r.read(t, movesMailboxes)) {
			c.restoreMailbox(snapshot)
		}
		c.importKeys(r, movesKeys)
		rig.NoError(t, os.MkdirAll(filepath.Join(c.Dir, "state", "moves"), 0o700))
		for _, user := range interruptedUsers {
			rig.NoError(t, os.WriteFile(c.getJournalPath(user), []byte(r.read(t, movesJournals+user+".jsonl")), 0o600))
		}

		c.expectShareDirectoryUsed()
		c.Expect("migrate status", 0, "new to old: 1 of 1 moved...old to new: 1 of 3 moved...")
		c.expectMoveRecordUsed(movedUser, "old", "new")
		c.expectMoveRecordUsed(packedUser, "new", "old")
		// --keep-uids needs control, which the release has stored under endpoints/.
		c.expectResumeKeepsUIDs(uidKeeperUser, "move", "user/"+uidKeeperUser, "new", "--keep-uids")
		c.expectMigrationResumes()

		c.Expect("backend set new --lmtp-tls starttls", 0, "Changed...")
		expected := fmt.Sprintf(`{"address":%q,"tls":"none","master":"cluster","control":{"credentials":"doveadm","url":"http://%s"},`+
			`"lmtp":{"address":"new.invalid:24","tls":"starttls"},"weight":3}`, c.new.Addr, c.new.ControlAddr)
		if got := c.consul.API(t, "GET", "/v1/kv/imapproxy/backends/new?raw", ""); got != expected {
			t.Errorf("backends/new is %s, expected %s", got, expected)
		}
	})
}

// expectShareDirectoryUsed checks that a proxy searches another backend for each recorded grantee, and not for another user.
func (c *cluster) expectShareDirectoryUsed() {
	p := lab.StartProxy(c, fmt.Sprintf("consul: {address: %q, id: reader}\nlimits: {share_wait: 30s}\n", c.consul.Addr))
	p.Login(c, "alice").Names(`LIST "" *`)
	for grantee, owner := range map[string]string{movedUser: packedUser, waitingUser: movedUser} {
		if names := p.Login(c, grantee).Names(`LIST "" *`); !slices.Contains(names, "Other Users/"+owner+"/Work") {
			c.Errorf("%s lists %q, without the share of %s", grantee, names, owner)
		}
	}
	lab.WaitUntil(c, "the grantee's login in the log of new", func() bool { return strings.Contains(c.new.Log(), "user=<"+waitingUser+">") })
	if strings.Contains(c.new.Log(), "user=<alice>") {
		c.Errorf("the proxy searched new for alice, who has no share in the audited directory")
	}
	p.Stop(c)
}

// expectMoveRecordUsed checks an audit and a sweep after a finished move, which has no journal.
// Without the record, the audit would report the source's copy, and the sweep would restore an expunged message.
func (c *cluster) expectMoveRecordUsed(user, source, destination string) {
	from, to, late := c.getServer(source), c.getServer(destination), lab.NewMessage("late")
	expected := slices.Concat(from.Login(c, user).Messages("Work")[1:], []lab.Message{late})
	c.expungeFirst(to, user)
	c.Expect("audit user/"+user, 0, "...")

	from.Login(c, user).Append("Work", late)
	c.Expect("audit --json user/"+user, 1, `..."name":"user/`+user+`/Work","backend":"`+source+`"...`)
	c.Expect("move user/"+user+" "+destination, 0, "...")
	to.Login(c, user).ExpectMessages("Work", expected...)
	c.Expect("audit user/"+user, 0, "...")
}

// expectResumeKeepsUIDs changes a user's mail on old, and runs the command that finishes the move.
// Only the journal says that the move made the copy of the expunged message, which must go too.
func (c *cluster) expectResumeKeepsUIDs(user string, args ...string) {
	c.expungeFirst(c.old, user)
	c.old.Login(c, user).Append("Work", lab.NewMessage("delivered meanwhile"))
	c.run(today(c.T), args...)
	c.expectMovedWithUIDs(user)
}

func (c *cluster) expectMovedWithUIDs(user string) {
	source, destination := c.old.Login(c, user), c.new.Login(c, user)
	const status = "STATUS Work (MESSAGES UIDVALIDITY UIDNEXT)"
	if got, expected := destination.OK(status).Untagged[0], source.OK(status).Untagged[0]; got != expected || !strings.Contains(got, "MESSAGES 3") {
		c.Errorf("%s has %s on new, expected %s with 3 messages", user, got, expected)
	}
	if got, expected := getUIDs(c.T, destination, "Work"), getUIDs(c.T, source, "Work"); !slices.Equal(got, expected) {
		c.Errorf("%s has the UIDs %v on new, expected %v", user, got, expected)
	}
	destination.ExpectMessages("Work", source.Messages("Work")...)
	c.Expect("route get --json user/"+user, 0, `..."backends":[{"name":"new"...`)
}

func (c *cluster) expectMigrationResumes() {
	report := filepath.Join(c.Dir, "report.csv")
	c.expectResumeKeepsUIDs(copiedUser, append(c.getMigrateArgs(), "--report", report)...)
	c.expectMovedWithUIDs(migratedUser)
	c.expectMovedWithUIDs(waitingUser)
	c.Expect("migrate status", 0, "...old to new: 3 of 3 moved...")
	// The count of migratedUser's messages is only in the release's row.
	if rows := rig.ReadFile(c.T, report); !strings.Contains(rows, "user/"+migratedUser+",moved,new,3,") {
		c.Errorf("the report lacks the row that the release stored:\n%s", rows)
	}
}
