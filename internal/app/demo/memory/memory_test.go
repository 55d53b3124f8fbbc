package memory_test

import (
	"net"
	"strings"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/internal/app/demo/memory"
	"github.com/imapproxy/imapproxy/test/lab"
)

func TestMain(m *testing.M) { lab.Main(m) }

// start serves alice and bob, who each have an empty INBOX.
func start(t *testing.T) (server *memory.Server, login func(user string) *lab.Client) {
	t.Helper()
	server = memory.New(map[string]string{"alice": lab.Password, "bob": lab.Password})
	server.AddMailbox("alice", "INBOX", "")
	server.AddMailbox("bob", "INBOX", "")
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() { server.Close() })
	return server, func(user string) *lab.Client {
		c := lab.Dial(t, listener.Addr().String())
		c.Login(user, lab.Password)
		return c
	}
}

// Dovecot plays each transcript too, to show that it asks for the right thing.
func TestBehavesAsDovecotDoes(t *testing.T) {
	t.Parallel()
	for name, transcript := range map[string]string{
		"EXAMINE changes nothing": `
			C: a EXAMINE INBOX
			S: ...
			S: a OK [READ-ONLY] ...
			C: b FETCH 1 BODY[]<6.6>
			S: * 1 FETCH (BODY[]<6> {6}
			 | sender)
			S: b OK ...
			C: c STORE 1 +FLAGS.SILENT (\Deleted)
			S: c ...
			C: d SEARCH OR SEEN DELETED
			S: * SEARCH
			S: d OK ...`,
		"MOVE reports an expunge once": `
			C: a MOVE 2 Work/Old
			S: * OK [COPYUID ${?validity} 2 1] ...
			S: * 2 EXPUNGE
			S: a OK ...
			C: b UID FETCH 9:* (UID)
			S: * 2 FETCH (UID 3)
			S: b OK ...
			C: c UID COPY 77 Work
			S: c OK ...
			C: d COPY 1 Nowhere
			S: d NO [TRYCREATE] ...`,
		"UID EXPUNGE spares the others": `
			C: a STORE 1:2 +FLAGS.SILENT (\Deleted)
			S: a OK ...
			C: b UID EXPUNGE 2:*
			S: * 2 EXPUNGE
			S: b OK ...
			C: c STORE 1 -FLAGS (\deleted)
			S: * 1 FETCH (FLAGS ())
			S: c OK ...`,
		"RENAME takes the children": `
			C: a RENAME Work Play
			S: a OK ...
			C: b LIST "" (Work* Play*) RETURN (CHILDREN)
			U: * LIST (\HasChildren) "/" ...Play...
			U: * LIST (\HasNoChildren) "/" ...Play/Old...
			S: b OK ...
			C: c RENAME Play INBOX
			S: c NO ...`,
		"LSUB shows the parent of what % hides": `
			C: a SUBSCRIBE Work/Old
			S: a OK ...
			C: b LSUB "" W%
			S: * LSUB (...\Noselect...) "/" ...Work...
			S: b OK ...`,
		"SEARCH": `
			C: a SEARCH NOT SUBJECT ONE BODY "about t" BEFORE 4-Feb-2020 SENTSINCE 3-Feb-2020
			S: * SEARCH 2 3
			S: a OK ...
			C: b UID SEARCH RETURN (MIN COUNT) OR TEXT three 1
			S: * ESEARCH (TAG "b") UID MIN 1 COUNT 2
			S: b OK ...`,
	} {
		play := func(c *lab.Client) {
			c.Create("Work", "Work/Old")
			c.Append("INBOX", lab.NewMessage("one"), lab.NewMessage("two"), lab.NewMessage("three"))
			c.OK("SELECT INBOX") // takes away \Recent
			c.OK("SELECT INBOX")
			c.Run(transcript)
		}
		t.Run(name+"/memory", func(t *testing.T) {
			t.Parallel()
			_, login := start(t)
			play(login("alice"))
		})
		t.Run(name+"/dovecot", func(t *testing.T) {
			t.Parallel()
			play(lab.Shared(t, lab.Dovecot1).Login(t, lab.NewUser(t)))
		})
	}
}

func TestSharedMailboxesAreSharedAndOthersAreNot(t *testing.T) {
	t.Parallel()
	server, login := start(t)
	server.AddMailbox("alice", "shared/news", "")
	alice, bob, message := login("alice"), login("bob"), lab.NewMessage("news")
	message.Flags = []string{"$Label", `\Flagged`}
	bob.OK("SELECT shared/news")
	bob.Run("C: a IDLE\nS: + ...")
	alice.Append("shared/news", message)
	bob.Run("S: * 1 EXISTS")
	alice.OK("SELECT shared/news")
	alice.OK("COPY 1 INBOX")
	alice.OK(`STORE 1 FLAGS (\Deleted)`)
	bob.Run(`S: * 1 FETCH (UID 1 FLAGS (\Deleted))` + "\nC: DONE\nS: a OK ...")
	alice.OK("EXPUNGE")
	bob.Run(`
		C: b FETCH 1 FLAGS
		S: b OK ...
		C: c NOOP
		S: * 1 EXPUNGE
		S: c OK ...`)
	alice.ExpectMessages("INBOX", message)
	bob.ExpectMessages("INBOX")
}

func TestRenamingInboxEmptiesIt(t *testing.T) {
	t.Parallel()
	_, login := start(t)
	c, message := login("alice"), lab.NewMessage("old")
	c.Append("INBOX", message)
	c.OK("RENAME INBOX Old")
	c.ExpectMessages("Old", message)
	c.ExpectMessages("INBOX")
}

func TestAnyBytesRoundTrip(t *testing.T) {
	t.Parallel()
	_, login := start(t)
	c := login("alice")
	var messages []lab.Message
	for _, body := range []string{"no header", "A: b\n\nbare line ends\n", "A:  b\r\n\tc\r\n", strings.Repeat("é", 9000)} {
		messages = append(messages, lab.Message{Body: body, Date: time.Unix(1e9, 0)})
	}
	c.Append("INBOX", messages...)
	c.ExpectMessages("INBOX", messages...)
	c.OK("FETCH 1:* (ENVELOPE BODYSTRUCTURE)")
}
