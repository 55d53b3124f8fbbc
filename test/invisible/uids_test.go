package invisible

import (
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// age gives a user mailboxes with short gaps, long gaps and no messages. It
// returns the caches of a client that went offline before the gaps came.
func age(t *testing.T, c *lab.Client) (offline map[string]cache) {
	t.Helper()
	c.Create("Entw&APw-rfe", "Aged", "Emptied", "Unused")
	offline = map[string]cache{}
	for mailbox, count := range map[string]int{"INBOX": 9, "Entw&APw-rfe": 2, "Aged": 260, "Emptied": 3} {
		fill(c, mailbox, count)
		offline[mailbox] = cacheOf(t, c, mailbox)
	}
	expunge(c, "INBOX", "1,3:4,9")
	expunge(c, "Aged", "2:130,133:260")
	expunge(c, "Emptied", "1:3")
	c.OK("SELECT INBOX")
	c.OK(`UID STORE 5 +FLAGS (\Answered $Work)`)
	c.OK("CLOSE")
	offline["Unused"] = cacheOf(t, c, "Unused")
	return offline
}

// moveAndCompare moves the user, and checks every mailbox against the source and against some old caches.
func moveAndCompare(t *testing.T, m move, from, to *lab.Server, backend string, offline map[string]cache) {
	t.Helper()
	before := map[string]cache{}
	for mailbox := range offline {
		before[mailbox] = cacheOf(t, from.Login(t, m.User), mailbox)
	}
	m.keepingUIDs(backend)
	for mailbox, k := range offline {
		expectKept(t, before[mailbox], to.Login(t, m.User), mailbox)
		expectResync(t, k, to, m.User, mailbox)
	}
}

func TestUIDsAreKeptThereAndBack(t *testing.T) { forPairs(t, keepsUIDsThereAndBack) }

func keepsUIDsThereAndBack(t *testing.T, m move) {
	offline := age(t, m.onOld())
	welcome := m.onNew()
	fill(welcome, "INBOX", 2) // The destination has used UIDs that the source needs.
	expunge(welcome, "INBOX", "1:2")
	welcome.Close()
	moveAndCompare(t, m, m.from, m.to, "new", offline)

	c := m.onNew()
	fill(c, "INBOX", 3)
	fill(c, "Aged", 130)
	for _, mailbox := range []string{"INBOX", "Aged"} {
		offline[mailbox] = cacheOf(t, c, mailbox)
	}
	expunge(c, "INBOX", "2,11")
	expunge(c, "Aged", "261:389")
	c.OK("SELECT INBOX")
	c.OK(`UID STORE 5:6 FLAGS (\Flagged)`)
	c.Close()
	moveAndCompare(t, m, m.to, m.from, "old", offline)
	m.Expect("audit user/"+m.User, 0, "...")
}

func TestUIDsAreKeptInEveryStorageFormat(t *testing.T) {
	t.Parallel()
	consul := lab.SharedConsul(t)
	for _, format := range []string{"sdbox", "mdbox", "mbox"} {
		t.Run(format, func(t *testing.T) {
			t.Parallel()
			if format != "mdbox" {
				lab.Slow(t)
			}
			keepsUIDsThereAndBack(t, newMove(t, consul, lab.Shared(t, lab.Cyrus36), lab.StartDovecot(t, lab.DovecotOptions{Format: format, Control: true})))
		})
	}
}

// Late mail has a UID on the old source that the new one has given to another message.
func TestSweptMailGetsANewUIDAndAMoveBackKeepsIt(t *testing.T) {
	forPairs(t, func(t *testing.T, m move) {
		first, late, other := lab.NewMessage("first"), lab.NewMessage("late"), lab.NewMessage("other")
		m.onOld().Append("INBOX", first)
		m.keepingUIDs("new")
		m.onOld().Append("INBOX", late)
		m.onNew().Append("INBOX", other)
		m.Expect("move user/"+m.User+" new", 0, "...swept from old: 1...")
		m.onNew().ExpectMessages("INBOX", first, other, late)
		moveAndCompare(t, m, m.to, m.from, "old", map[string]cache{"INBOX": cacheOf(t, m.onNew(), "INBOX")})
	})
}

// Without access to files, doveadm cannot lower the next UID of a Maildir's INBOX.
func TestOnlyTheUIDsThatAreTakenChange(t *testing.T) {
	t.Parallel()
	to := lab.StartDovecot(t, lab.DovecotOptions{Debian: lab.Debian13, Control: true, NoFiles: true})
	m := newMove(t, lab.SharedConsul(t), lab.Shared(t, lab.Cyrus36), to)
	fill(m.onNew(), "INBOX", 1)
	expunge(m.onNew(), "INBOX", "1")
	fill(m.onOld(), "INBOX", 3)
	offline, p := cacheOf(t, m.onOld(), "INBOX"), m.StartProxy("one")
	online := rig.NewMirror(t, p.Login(t, m.User), "INBOX")
	m.Move("", 1, "...that concerns only 1 messages; --keep-uids forbids that...", "--keep-uids")
	m.Move("", 0, "Moved ... UIDs have changed...that concerns only 1 messages...")
	expectResync(t, offline, to, m.User, "INBOX")
	if online.ExpectAs(m.onNew(), "INBOX"); online.String() != "2() 3() 4()" {
		t.Errorf("got %s", online)
	}
}

func TestAMoveSaysBeforehandWhichUIDsWillChange(t *testing.T) {
	forPairs(t, func(t *testing.T, m move) {
		ours, theirs, old := lab.NewMessage("ours"), lab.NewMessage("theirs"), m.onOld()
		old.Create("Work")
		old.Append("INBOX", ours)
		fill(old, "Work", 2)
		expunge(old, "Work", "1")
		m.onNew().Append("INBOX", theirs)
		inbox, work := cacheOf(t, old, "INBOX"), cacheOf(t, old, "Work")

		m.Move("", 1, "...UIDs will change, since new has mail of its own there; --keep-uids forbids that", "--keep-uids")
		rig.ExpectMailboxes(t, m.onNew(), "LIST", "INBOX")
		m.Move("", 0, "Would move ...its UIDs will change, since new has mail of its own there...", "--dry-run")
		m.Move("", 0, "Moved ... UIDs have changed...its UIDs will change, since new has mail of its own there Pass 1...")
		now := cacheOf(t, m.onNew(), "INBOX")
		if len(now.messages) != 2 || !slices.ContainsFunc(now.messages, ours.Equal) || !slices.ContainsFunc(now.messages, theirs.Equal) {
			t.Errorf("INBOX has %v", now.messages)
		}
		if now.validity == inbox.validity && now.known[0].UID == 1 && !now.messages[0].Equal(ours) {
			t.Error("UID 1 is another message under the same UIDVALIDITY")
		}
		expectKept(t, work, m.onNew(), "Work")
	})
}

func TestWithoutControlUIDsChange(t *testing.T) {
	t.Parallel()
	m := newMove(t, lab.SharedConsul(t), lab.Shared(t, lab.Cyrus36), lab.Shared(t, lab.Dovecot23))
	m.onOld().Append("INBOX", lab.NewMessage("one"))
	m.Put("backends/new", m.to.Entry("master: cluster", `control: {credentials: cyrus, url: "http://`+m.to.ControlAddr+`"}`))
	m.Move("", 1, "...refused the credentials...--keep-uids=false")
	m.Move("", 0, "Would move ...", "--keep-uids=false", "--dry-run")
	m.Put("backends/new", m.to.Entry("master: cluster"))
	m.Move("", 1, "...UIDs will change, since new has no control entry; --keep-uids forbids that", "--keep-uids")
	m.Move("", 0, "Moved ...UIDs will change, since new has no control entry Pass 1...")
}

func TestSharedMailboxesKeepTheirUIDs(t *testing.T) {
	forPairs(t, func(t *testing.T, m move) {
		mailbox, c := m.from.CreateShared(t, m.User), m.onOld()
		fill(c, mailbox, 3)
		expunge(c, mailbox, "2")
		before := cacheOf(t, c, mailbox)
		m.Put("settings", "{login: {admins: [cyrus]}}")
		flags := []string{"--keep-uids", "--inexact", "--accept-loss=other-users,shares", "--source-user", m.User, "--destination-user", m.User}
		if m.to.ControlAddr == "" {
			flags[len(flags)-1] = lab.Admin
		}
		m.Move("shared/"+m.User, 0, "Moved ... UIDs are the same...", flags...)
		m.to.Login(t, map[bool]string{true: lab.Admin, false: m.User}[m.to.ControlAddr == ""]).Do(
			"SETACL " + lab.Quote(strings.TrimPrefix(m.to.Shared, "Shared Folders/")+m.User) + " " + m.User + " lrs")
		after := cacheOf(t, m.onNew(), m.to.Shared+m.User)
		if fmt.Sprint(after.validity, after.next, after.known[0].UID, after.known[1].UID) != fmt.Sprint(before.validity, 4, 1, 3) {
			t.Errorf("got %v, after %v", after, before)
		}
	})
}

func TestCourierUsersMigrateWithTheirOwnPasswords(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	const password = "it's: a secret "
	consul, courier, to := lab.SharedConsul(t), lab.Shared(t, lab.Courier), lab.Shared(t, lab.DefaultDebian().Dovecot())
	m, second := newMove(t, consul, courier, to), lab.NewUser(t)
	m.Put("backends/old", courier.Entry())
	before := map[string]cache{}
	for _, user := range []string{m.User, second} {
		courier.AddUser(t, user, password)
		c := courier.Login(t, user)
		c.Append("INBOX", lab.NewMessage("gap"), lab.NewMessage("kept"))
		expunge(c, "INBOX", "1")
		before[user] = cacheOf(t, c, "INBOX")
	}
	file := lab.WriteFile(t, m.Dir, "passwords", m.User+":"+password+"\r\n"+second+"\t"+password+"\n")
	m.Expect("migrate --from old --to new", 1, "...--passwords can stand in")
	m.Move("user/bob", 1, "...the file of passwords has none for bob...", "--passwords", file)
	m.Move("", 0, "Moved ... UIDs are the same...", "--passwords", file)
	said := m.Expect("migrate --from old --to new --passwords "+file+" --report "+m.Dir+"/report.json", 0, "MOVED TO USERS MESSAGES SIZE new 1 1 ...")
	for user, k := range before {
		expectKept(t, k, to.Login(t, user), "INBOX")
	}
	said += rig.ReadFile(t, m.Dir+"/report.json") + lab.Run(t, exec.Command("sh", "-c", `cat "$0"/state/moves/*`, m.Dir))
	for _, pair := range rig.FromJSON[[]struct{ Value []byte }](t, consul.API(t, "GET", "/v1/kv/?recurse", "")) {
		said += string(pair.Value)
	}
	if strings.Contains(said, "a secret") {
		t.Error("a password is in the output, the report, a journal or Consul")
	}
}
