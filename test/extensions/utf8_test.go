package extensions

import (
	"slices"
	"strings"
	"testing"

	"github.com/emersion/go-imap/v2"
	"github.com/emersion/go-imap/v2/imapclient"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func greetingsMessage() lab.Message {
	message := lab.NewMessage("=?utf-8?q?Gr=C3=BC=C3=9Fe?=")
	message.Flags = []string{`\Deleted`}
	return message
}

func TestUTF8Accept(t *testing.T) {
	onEachPair(t, func(t *testing.T, pair rig.BackendPair) {
		_, c := pair.Start(t)
		c.Append(rig.RemoteMailbox, lab.NewMessage("plain"), greetingsMessage())
		c.Set("box", `"`+rig.RemoteMailboxInUTF8+`"`)
		c.Set("malformed", "\xc3(")
		c.Run(`
			C: a ENABLE UTF8=ACCEPT
			S: * ENABLED UTF8=ACCEPT
			S: a OK ...
			C: b CREATE "Archive/R&D 日本語"
			S: b OK ...
			C: c LIST "Archive/" %
			U: * LIST (...) "/" ${box}
			U: * LIST (...) "/" "Archive/R&D 日本語"
			S: c OK ...
			C: d LIST "" "*ü*" RETURN (STATUS (MESSAGES))
			S: * LIST (...) "/" ${box}
			S: * STATUS ${box} (MESSAGES 2)
			S: d OK ...
			C: e MYRIGHTS ${box}
			S: * MYRIGHTS ${box} ...
			S: e OK ...
			C: f SELECT ${box}
			S: ...
			S: f OK ...
			C: g SEARCH SUBJECT "grüße"
			S: * SEARCH 2
			S: g OK ...
			C: h SORT (DATE) UTF-8 SUBJECT "grüße"
			S: * SORT 2
			S: h OK ...
			C: i COPY 1 "Archive/R&D 日本語"
			S: i OK [COPYUID ...
			C: j SEARCH CHARSET ISO-8859-1 ALL
			S: j BAD ...
			C: k THREAD REFERENCES ISO-8859-1 ALL
			S: k BAD ...
			C: l SEARCH SUBJECT "${malformed}"
			S: l BAD ...`)
		for _, forbidden := range []string{"\x7f", "\u0085", "\u2028", "\u2029"} {
			expectAnswer(t, c, "CREATE "+lab.Literal("Archive/a"+forbidden), "NO [CANNOT] ...")
		}
		if names := pair.Remote.Login(t, c.Get("user")).Names(`LIST "" INBOX.Archive.*`); !slices.Equal(names, []string{rig.RemoteMailboxOnBackend, "INBOX.Archive.R&-D &ZeVnLIqe-"}) {
			t.Errorf("the backend has %q", names)
		}
	})
}

func TestIMAP4rev2(t *testing.T) {
	t.Parallel()
	_, c := dovecotPair(t).Start(t)
	c.Append(rig.RemoteMailbox, lab.NewMessage("plain"), greetingsMessage())
	c.Set("box", `"`+rig.RemoteMailboxInUTF8+`"`)
	expectAnswer(t, c, "ENABLE imap4rev2", "* ENABLED IMAP4rev2\nOK ...")
	c.OK("SELECT Archive")
	for _, before := range []string{"the same backend", "another backend"} {
		reply := c.OK("SELECT " + c.Get("box")).String()
		if !lab.Match(`* OK [CLOSED] ...* 2 EXISTS...* LIST (...) "/" `+c.Get("box")+"\nOK [READ-WRITE] ...", reply) ||
			strings.Contains(reply, "RECENT") || strings.Contains(reply, "UNSEEN") || strings.Count(reply, "CLOSED") != 1 {
			t.Errorf("after a mailbox of %s:\n%s", before, reply)
		}
		c.OK("SELECT INBOX")
	}
	c.OK("SELECT " + c.Get("box"))
	c.Run(`
		C: a SEARCH SUBJECT "grüße"
		S: * ESEARCH (TAG "a") ALL 2
		S: a OK ...
		C: b UID SEARCH CHARSET ISO-8859-1 SUBJECT nothing
		S: * ESEARCH (TAG "b") UID
		S: b OK ...
		C: c STATUS ${box} (DELETED MESSAGES)
		S: * STATUS ${box} (MESSAGES 2 DELETED 1)
		S: c OK ...
		C: d LIST "" (INBOX ${box}) RETURN (STATUS (DELETED))
		S: * LIST (...) "/" INBOX
		S: * STATUS INBOX (DELETED 0)
		S: * LIST (...) "/" ${box}
		S: * STATUS ${box} (DELETED 1)
		S: d OK ...
		C: e STATUS Archive/missing (DELETED)
		S: e NO ...
		C: f SELECT Archive/missing
		S: * OK [CLOSED] ...
		S: f NO ...`)
}

func TestIMAP4rev2ReportsFlagChangesWithTheirUID(t *testing.T) {
	t.Parallel()
	pair := dovecotPair(t)
	_, c := pair.Start(t)
	other := pair.Remote.Login(t, c.Get("user"))
	add := func() { other.Append("INBOX.Archive", lab.NewMessage("x"), lab.NewMessage("y"), lab.NewMessage("z")) }
	flag := func(uid, want string) {
		other.OK("UID STORE " + uid + ` +FLAGS (\Flagged)`)
		expectAnswer(t, c, "NOOP", want+` FLAGS (\Flagged...))`+"\nOK ...")
	}
	add()
	other.OK("SELECT INBOX.Archive")
	c.OK("ENABLE IMAP4rev2")
	c.OK("SELECT Archive")
	flag("2", "* 2 FETCH (UID 2")
	c.OK("MOVE 1 INBOX")
	flag("3", "* 2 FETCH (UID 3")
	add()
	expectAnswer(t, c, "NOOP", "* 5 EXISTS\nOK ...")
	c.OK("MOVE 3 \"" + rig.RemoteMailboxInUTF8 + `"`)
	flag("6", "* 4 FETCH (UID 6")
	expectAnswer(t, c, "FETCH 3 (BODY.PEEK[TEXT] FLAGS)", "* 3 FETCH (...This is about y...)\nOK ...")
}

// go-imap sends UTF-8 as soon as it sees IMAP4rev2, with or without ENABLE.
func TestGoIMAPUsesInternationalNames(t *testing.T) {
	t.Parallel()
	for _, enable := range []imap.Cap{"", imap.CapUTF8Accept, imap.CapIMAP4rev2} {
		proxy, raw := dovecotPair(t).Start(t)
		raw.Append(rig.RemoteMailbox, lab.NewMessage("plain"), greetingsMessage())
		c := imapclient.New(lab.Connect(t, proxy.Addr), nil)
		t.Cleanup(func() { _ = c.Close() })
		rig.NoError(t, c.Login(raw.Get("user"), lab.Password).Wait())
		if enable != "" {
			enabled, err := c.Enable(enable).Wait()
			if rig.NoError(t, err); !enabled.Caps.Has(enable) {
				t.Fatalf("ENABLE %s gave %v", enable, enabled.Caps)
			}
		}
		rig.NoError(t, c.Create("日本語", nil).Wait())
		_, err := c.Select(rig.RemoteMailboxInUTF8, nil).Wait()
		rig.NoError(t, err)
		found, err := c.UIDSearch(&imap.SearchCriteria{Header: []imap.SearchCriteriaHeaderField{{Key: "Subject", Value: "Grüße"}}}, nil).Wait()
		rig.NoError(t, err)
		_, err = c.Move(found.All, "日本語").Wait()
		rig.NoError(t, err)
		status, err := c.Status("日本語", &imap.StatusOptions{NumMessages: true, NumDeleted: true, Size: true}).Wait()
		if rig.NoError(t, err); status.NumDeleted == nil || *status.NumDeleted != 1 || *status.NumMessages != 1 {
			t.Errorf("with %q enabled, the status is %+v", enable, status)
		}
		rows, err := c.List("", "Archive/%", &imap.ListOptions{ReturnStatus: &imap.StatusOptions{NumMessages: true}}).Collect()
		if rig.NoError(t, err); len(rows) != 1 || rows[0].Mailbox != rig.RemoteMailboxInUTF8 || *rows[0].Status.NumMessages != 1 {
			t.Errorf("with %q enabled, LIST gave %+v", enable, rows)
		}
	}
}
