package production

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

const folderKeys = "plugin {\n mail_crypt_curve = prime256v1\n mail_crypt_save_version = 2\n}\n"

func TestResetKeepsFolderKeys(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	for _, format := range []string{"maildir", "mdbox"} {
		s := newSite(t, sharedDovecot(t), startDovecot(t, lab.DovecotOptions{Format: format, Plugins: "mail_crypt", Extra: folderKeys}))
		old, archived, received := s.onOld(), lab.NewMessage("archived"), lab.NewMessage("received")
		old.Create("Archive")
		old.Append("Archive", archived)
		skipUIDs(old, "INBOX", 150)
		old.Append("INBOX", received)
		skipUIDs(s.onNew(), "INBOX", 2)
		guid := getStatus(s.onNew(), "INBOX", "X-GUID")

		s.Move("user/"+s.User+"/Archive", 0, "Moved ...")
		s.Move("", 0, "Moved ... UIDs are the same...")
		s.onNew().ExpectMessages("Archive", archived)
		s.onNew().ExpectMessages("INBOX", received)
		rig.ExpectNames(t, s.onNew(), `LIST "" *`, "Archive", "INBOX")
		if after := getStatus(s.onNew(), "INBOX", "X-GUID"); after != guid {
			t.Errorf("%s: INBOX has %s, expected %s", format, after, guid)
		}
	}
}

func TestResetKeepsReplicationWorking(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	s, message := newSite(t, sharedCyrus(t), startDovecot(t, lab.DovecotOptions{})), lab.NewMessage("replicated")
	skipUIDs(s.onOld(), "INBOX", 150)
	s.onOld().Append("INBOX", message)
	replica := filepath.Join(getHome(s.to, s.User), "replica")
	// The replicator passes dsync the state of its last run, in which mailboxes are named by their GUIDs.
	replicate := func(state string) lab.Result {
		return lab.Try(t, s.to.Tool("doveadm", "sync", "-u", s.User, "-s", strings.TrimSpace(state), "maildir:"+replica))
	}
	state := replicate(replicate("").Stdout).Stdout
	s.Move("", 0, "Moved ... UIDs are the same...")
	result := replicate(state)
	if strings.Contains(result.Stderr, "retry with a full sync") { // The replicator does so too.
		result = replicate("")
	}
	if files, _ := filepath.Glob(filepath.Join(replica, "*", "*,S=*")); result.Code != 0 || len(files) != 1 || strings.Contains(result.Stderr, "lost mailbox GUID") {
		t.Errorf("the replica has %q, expected one message; dsync exited with %d: %s", files, result.Code, result.Stderr)
	}
	s.onNew().ExpectMessages("INBOX", message)
}

func TestKeyUnderTheLoginPasswordStopsTheMove(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	to := startDovecot(t, lab.DovecotOptions{Plugins: "mail_crypt", Extra: folderKeys, PassdbFields: "userdb_mail_crypt_private_password=%w"})
	s, message := newSite(t, sharedDovecot(t), to), lab.NewMessage("secret")
	s.onOld().Append("INBOX", message)
	s.expectBoth(1, "...--accept-loss encryption ...the user could read nothing...")
	own := lab.Dial(t, to.Addr)
	own.Login(s.User, lab.Password)
	own.Append("INBOX", message)
	own.ExpectMessages("INBOX", message)
}

func TestCyrusUserKeepsStateInSharesThatMovedFirst(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	s, bob := newSite(t, sharedCyrus(t), lab.Shared(t, lab.DefaultDebian().Cyrus().Second())), lab.NewUser(t)
	owner, share, message := s.from.Login(t, bob), `"Other Users/`+bob+`/Team"`, lab.NewMessage("team")
	owner.Create("Team")
	owner.Append("Team", message)
	owner.OK("SETACL Team " + s.User + " lrs")
	s.to.Login(t, bob).OK("EXAMINE INBOX")
	alice := s.onOld()
	skipUIDs(alice, "INBOX", 2)
	alice.OK("SUBSCRIBE " + share)
	alice.OK("SELECT " + share)
	alice.OK(`STORE 1 +FLAGS (\Seen)`)
	alice.OK("CLOSE")
	skipUIDs(s.onNew(), "INBOX", 3)

	s.Move("user/"+bob, 0, "Moved ...")
	s.Move("", 0, "Moved ... UIDs are the same...")
	rig.ExpectNames(t, s.onNew(), `LSUB "" Other*`, strings.Trim(share, `"`))
	s.onNew().ExpectMessages(strings.Trim(share, `"`), rig.WithFlags(message, `\Seen`))
}

func TestUndeletableMailboxWithLongGapMoves(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	for _, format := range []string{"maildir", "mdbox"} {
		s := newSite(t, sharedDovecot(t), lab.StartDovecot(t, lab.DovecotOptions{Production: true, Control: true, Format: format}))
		old, message := s.onOld(), lab.NewMessage("sent")
		old.Create("Sent")
		skipUIDs(old, "Sent", 150)
		old.Append("Sent", message)
		s.Move("", 0, "Moved ... UIDs are the same...")
		s.onNew().ExpectMessages("Sent", message)
		if kept := s.onNew().Do("STATUS EXPUNGED (MESSAGES)"); kept.Status == "OK" && !strings.Contains(kept.Untagged[0], "(MESSAGES 0)") {
			t.Errorf("%s: lazy_expunge has kept fillers: %s", format, kept)
		}
	}
}

func TestControlOfAnotherServerIsRefused(t *testing.T) {
	t.Parallel()
	s := newSite(t, sharedCyrus(t), sharedDovecot(t))
	s.Put("backends/new", s.to.Entry("master: cluster", startDovecot(t, lab.DovecotOptions{}).Control()))
	s.Expect("check --user "+s.User, 1, "...FAIL backend new: control: ... leads to another server...")
	s.expectBoth(1, "...leads to another server...")
}
