package imap2

import (
	"net"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestSeenIsSetOnlyWhereIMAP4WouldSetIt(t *testing.T) {
	t.Parallel()
	server, user := lab.Shared(t, lab.CyrusAlt), lab.NewUser(t)
	direct, c := server.Login(t, user), throughBoth(t, server, user)
	mail := []lab.Message{lab.NewMessage("peeked"), lab.NewMessage("read"), lab.NewMessage("header read"), lab.NewMessage("copied")}
	direct.Append("INBOX", mail...)
	for _, command := range []string{
		"EXAMINE INBOX", "FETCH 1 BODY[]", "SELECT INBOX", "FETCH 1 (BODYSTRUCTURE BODY.PEEK[1] RFC822.HEADER)", "UID COPY 4 Made",
	} {
		c.OK(command)
	}
	c.Run(`
		C: a FETCH 2 BODY[TEXT]<0.0>
		S: * 2 FETCH (FLAGS (...\Seen) BODY[TEXT]<0> {0}
		 | )
		S: a OK ...
		C: b FETCH 3 BODY[HEADER.FIELDS (X-None)]
		S: * 3 FETCH (FLAGS (...\Seen) BODY[HEADER.FIELDS (X-None)] ...)
		S: b OK ...
	`)
	mail[1].Flags, mail[2].Flags = []string{`\Seen`}, []string{`\Seen`}
	direct.ExpectMessages("INBOX", mail...)
	direct.ExpectMessages("Made", mail[3])
}

func TestSeenIsPutBackWhenTheClientLeavesMidMessage(t *testing.T) {
	t.Parallel()
	server, user := lab.Shared(t, lab.Dovecot1), lab.NewUser(t)
	direct, c := server.Login(t, user), throughBoth(t, server, user)
	message := lab.NewMessage("long")
	message.Body += strings.Repeat("0123456789\r\n", 40_000) // More than the buffers between the two hold.
	direct.Append("INBOX", message)
	c.OK("SELECT INBOX")
	c.Send("a FETCH 1 BODY.PEEK[]\r\n")
	if _, err := c.Conn().Read(make([]byte, 1)); err != nil {
		t.Fatal(err)
	}
	c.Close()
	direct.ExpectMessages("INBOX", message)
}

func TestUIDsLastExactlyAsLongAsTheSelection(t *testing.T) {
	t.Parallel()
	server, user := lab.Shared(t, lab.Dovecot1), lab.NewUser(t)
	direct, c := server.Login(t, user), throughBoth(t, server, user)
	direct.Create("Other")
	direct.Append("Other", lab.NewMessage("elsewhere"))
	direct.Append("INBOX", lab.NewMessage("1"), lab.NewMessage("2"), lab.NewMessage("3"))
	c.Run(`
		C: a SELECT INBOX
		S: ...
		U: * 3 EXISTS
		U: * OK [UIDVALIDITY ${?first}] ...
		U: * NO [UIDNOTSTICKY] ...
		S: a OK [READ-WRITE] ...
		C: b STATUS Other (MESSAGES UNSEEN)
		S: * STATUS Other (MESSAGES 1 UNSEEN 1)
		S: b OK ...
		C: c UID STORE 1 FLAGS (\Deleted \Draft)
		S: * 1 FETCH (UID 1 FLAGS (\Deleted...))
		S: c OK ...
		C: d EXPUNGE
		S: * 1 EXPUNGE
		S: ...
		S: d OK ...
	`)
	direct.Append("INBOX", lab.NewMessage("4"))
	c.Run(`
		C: e IDLE
		S: + ...
		S: * 3 EXISTS
		C: DONE
		S: ...
		S: e OK ...
		C: f UID SEARCH ALL
		S: * SEARCH 2 3 4
		S: f OK ...
		C: g STATUS inbox (UIDNEXT UIDVALIDITY)
		S: * STATUS inbox (UIDNEXT 5 UIDVALIDITY ${first})
		S: g OK ...
		C: h EXAMINE INBOX
		S: ...
		U: * OK [UIDVALIDITY ${?second}] ...
		S: h OK [READ-ONLY] ...
		C: i STORE 1 +FLAGS (\Deleted)
		S: i NO ...
		C: j SELECT Missing
		S: j NO ...
		C: k FETCH 1 FLAGS
		S: k BAD ...
	`)
	if c.Get("first") == c.Get("second") {
		t.Error("the messages were renumbered under one UIDVALIDITY")
	}
}

// oldServer selects the INBOX of a scripted server, which has three messages.
func oldServer(t *testing.T, on map[string]lab.Handler) (*lab.Client, *lab.Fake) {
	t.Helper()
	on["SELECT"] = lab.Respond(`* FLAGS (Meeting \XXXX \Answered \Flagged \Deleted \Seen)`, "* 3 EXISTS", "* 0 RECENT", "$tag OK Select complete")
	on["LOGIN"] = lab.Respond("$tag OK logged in")
	fake := lab.StartFake(t, lab.Script{Greet: lab.Respond("* OK IMAP2 Server Ready"), On: on})
	c := lab.NewClient(t, Back(lab.Connect(t, fake.Addr), noRedial))
	c.Login("alice", `100% "sure"`)
	c.OK("SELECT INBOX")
	return c, fake
}

func TestBackReadsTheRepliesOfTheRFCsSample(t *testing.T) {
	t.Parallel()
	const bob = `(("Bob" NIL "BOB" "example.org"))`
	c, fake := oldServer(t, map[string]lab.Handler{
		"FETCH": lab.Respond(`* 3 Store (Flags (\SEEN \XXXX) InternalDate " 9-Jun-88 12:55:44 PDT" RFC822.Size 637 Envelope ("Sat, 4 Jun 88" {2}`,
			`5% `+bob+` `+bob+` `+bob+` ((NIL NIL alice NIL)) NIL NIL NIL "<1@example.org>"))`, "$tag OK Fetch completed"),
		"FIND": func(c *lab.FakeConn) {
			if strings.HasPrefix(c.Args, "BBOARDS") {
				c.Respond("* BBOARD GENERAL", "$tag OK done")
			} else {
				c.Respond("* MAILBOX mail/Old things", `* MAILBOX "R&D"`, "* MAILBOX Entw&APw-rfe", "$tag OK done")
			}
		},
		"BBOARD": lab.Respond("* 0 EXISTS", "$tag OK [READ-ONLY] done"),
	})
	c.Set("bob", bob)
	c.Run(`
		C: a FETCH 3 ALL
		S: * 3 FETCH (FLAGS (\Seen) INTERNALDATE "09-Jun-1988 12:55:44 -0700" RFC822.SIZE 637 ENVELOPE ("Sat, 4 Jun 88" "5%" ${bob} ${bob} ${bob} ((NIL NIL "alice" "")) NIL NIL NIL "<1@example.org>"))
		S: a OK ...
		C: b LIST "" %
		S: * LIST (\Noselect \HasChildren) "/" #bboards
		S: * LIST (\HasNoChildren) "/" Entw&APw-rfe
		S: * LIST (\HasNoChildren) "/" INBOX
		S: * LIST (\HasNoChildren) "/" R&-D
		S: * LIST (\Noselect \HasChildren) "/" mail
		S: b OK ...
		C: c LSUB mail/ *s
		S: * LSUB (\HasNoChildren) "/" "mail/Old things"
		S: c OK ...
		C: d SEARCH SUBJECT {2}
		S: + ...
		C: é
		S: d NO [BADCHARSET (US-ASCII)] ...
		C: e CREATE New
		S: e NO [CANNOT] ...
		C: f STATUS Other (MESSAGES)
		S: f NO [UNAVAILABLE] ...
	`)
	c.OK("SELECT R&-D")
	c.OK("SELECT #bboards/GENERAL")
	for _, expected := range []string{"LOGIN alice {11}\r\n100% \"sure\"\r\n", "SELECT R&D\r\n", "BBOARD GENERAL\r\n"} {
		if !strings.Contains(fake.Received(), expected) {
			t.Errorf("the server was not sent %q", expected)
		}
	}
}

func TestBackHoldsAnExpungeUntilTheClientMayHearOfIt(t *testing.T) {
	t.Parallel()
	c, fake := oldServer(t, map[string]lab.Handler{
		"FETCH": lab.Respond("* 1 EXPUNGE", "* 1 FETCH (RFC822.SIZE 22)", "* 2 FETCH (RFC822.SIZE 33)", "$tag OK done"),
	})
	c.Run(`
		C: a FETCH 1:3 RFC822.SIZE
		S: * 2 FETCH (RFC822.SIZE 22)
		S: * 3 FETCH (RFC822.SIZE 33)
		S: a NO [EXPUNGEISSUED] ...
		C: b STORE 3 +FLAGS.SILENT (\Deleted)
		S: b OK ...
		C: c NOOP
		S: * 1 EXPUNGE
		S: c OK ...
	`)
	if expected := `STORE 2 +FLAGS (\Deleted)`; !strings.Contains(fake.Received(), expected) {
		t.Errorf("the server was not sent %q", expected)
	}
}

func TestBackHangsUpOnAServerThatItCannotFollow(t *testing.T) {
	t.Parallel()
	for reply, expected := range map[string]string{
		"* 2 EXISTS":           "vanished",
		"* 4 EXPUNGE":          "vanished",
		"* 4000000000 EXISTS":  "more than",
		"other OK done":        "answers no command",
		"+ more":               "answers no command",
		"* 1 FETCH (FLAGS":     "missing",
		"* BYE going down":     "going down",
		"* MAILBOX {99999999}": "too long",
	} {
		c, _ := oldServer(t, map[string]lab.Handler{"CHECK": func(c *lab.FakeConn) { c.Respond(reply); c.Close() }})
		c.Send("a NOOP\r\n")
		if got := c.ReadToEnd(); !lab.Match("* BYE [UNAVAILABLE] ..."+expected+"...", got) {
			t.Errorf("after %q: got %q", reply, got)
		}
	}
}

func TestBackWritesNothingIntoATextThatBreaksOff(t *testing.T) {
	t.Parallel()
	c, _ := oldServer(t, map[string]lab.Handler{"FETCH": func(c *lab.FakeConn) {
		if strings.Contains(c.Args, "FLAGS") {
			c.Respond("* 1 FETCH (FLAGS ())", "$tag OK done")
			return
		}
		c.Send("* 1 FETCH (RFC822 {99}\r\nshort")
		c.Close()
	}})
	c.Send("a FETCH 1 BODY.PEEK[]\r\n")
	if got, expected := c.ReadToEnd(), "* 1 FETCH (BODY[] {99}\r\nshort"; got != expected {
		t.Errorf("got %q, expected %q", got, expected)
	}
}

func TestBackEndsWhenAQuietServerLeaves(t *testing.T) {
	t.Parallel()
	c, fake := oldServer(t, map[string]lab.Handler{})
	fake.CutAll()
	if got := c.ReadToEnd(); !strings.HasPrefix(got, "* BYE ") {
		t.Errorf("got %q", got)
	}
}

func TestBackRefusesPreauth(t *testing.T) {
	t.Parallel()
	near, far := net.Pipe()
	c := Back(far, noRedial)
	if _, err := near.Write([]byte("* PREAUTH come in\r\n")); err != nil {
		t.Fatal(err)
	}
	if greeting := lab.NewClient(t, c).Greeting; !strings.HasPrefix(greeting, "* BYE ") {
		t.Errorf("got %q", greeting)
	}
}

func TestBackCachesDataThatTheServerSendsOnlyOnce(t *testing.T) {
	t.Parallel()
	const items = `FLAGS (\Seen) INTERNALDATE "09-Jun-1988 12:55:44 -0700" RFC822.SIZE 637 ENVELOPE ("Sat" "Hello" NIL NIL NIL NIL NIL NIL NIL NIL)`
	c, _ := oldServer(t, map[string]lab.Handler{
		"CHECK":   lab.Respond("* 2 FETCH ("+items+")", "$tag OK done"),
		"FETCH":   lab.Respond("$tag OK Your cache is current"),
		"STORE":   lab.Respond(`* 1 STORE (FLAGS (\Seen \Flagged))`, "$tag OK done"),
		"EXPUNGE": lab.Respond("* 1 EXPUNGE", "$tag OK done"),
	})
	c.Set("items", items)
	c.OK("NOOP")
	c.OK("EXPUNGE")
	c.Run(`
		C: a FETCH 1 ALL
		S: * 1 FETCH (${items})
		S: a OK ...
		C: b STORE 1 +FLAGS (\Flagged)
		S: * 1 FETCH (UID 2 FLAGS (\Seen \Flagged))
		S: b OK ...
		C: c FETCH 1 (FLAGS RFC822.SIZE)
		S: * 1 FETCH (FLAGS (\Seen \Flagged) RFC822.SIZE 637)
		S: c OK ...
		C: d FETCH 2 FLAGS
		S: d NO [UNAVAILABLE] ...`)
}

func TestBackShowsAndSelectsMailboxesThatAreFilePaths(t *testing.T) {
	t.Parallel()
	paths := map[string]string{"/usr/alice/mail": "_/usr/alice/mail", "../old": "_../old", "./a//b": "_./a/_/b", "_/usr/alice/mail": "__/usr/alice/mail"}
	c, fake := oldServer(t, map[string]lab.Handler{"FIND": func(c *lab.FakeConn) {
		for path := range paths {
			if strings.HasPrefix(c.Args, "MAILBOXES") {
				c.Respond("* MAILBOX " + path)
			}
		}
		c.Respond("$tag OK done")
	}})
	for path, name := range paths {
		c.Run(`C: a LIST "" ` + name + "\nS: * LIST (\\HasNoChildren) \"/\" " + name + "\nS: a OK ...")
		if c.OK("SELECT " + name); !strings.HasSuffix(fake.Received(), " SELECT "+path+"\r\n") {
			t.Errorf("SELECT %s did not select %s", name, path)
		}
	}
	if c.OK("SELECT _/etc/passwd"); strings.Contains(fake.Received(), " /etc/passwd") {
		t.Error("a path that FIND did not return was sent to the server")
	}
}
