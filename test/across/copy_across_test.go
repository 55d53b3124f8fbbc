package across

import (
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestCopyAndMoveAcrossKeepEverything(t *testing.T) {
	acrossEachMix(t, func(t *testing.T, near, far *lab.Server) {
		x := newCrossing(t, near, far)
		c, mail := x.login(t), assortedMail(5)
		c.Create("Far")
		c.Append("INBOX", mail...)
		c.Run(`
			C: a STATUS Far (UIDVALIDITY)
			S: * STATUS Far (UIDVALIDITY ${?validity})
			S: a OK ...
			C: b SELECT INBOX
			S: ...
			S: b OK ...
			C: c COPY 1:2,4 Far
			S: c OK [COPYUID ${validity} 1:2,4 1:3] ...
			C: d UID COPY 3,77 Far
			S: d OK [COPYUID ${validity} 3 4] ...
			C: e UID COPY 77 Far
			S: e OK UID COPY completed
			C: f COPY 1:2 Far/Missing
			S: f NO [TRYCREATE] ...
			C: g MOVE 1:2 Far/Missing
			S: g NO [TRYCREATE] ...
			C: h MOVE 2 Far
			S: * OK [COPYUID ${validity} 2 5] ...
			S: * 2 EXPUNGE
			S: ...
			S: h OK ...
			C: i UID MOVE 5:* Far
			S: * OK [COPYUID ${validity} 5 6] ...
			S: * 4 EXPUNGE
			S: ...
			S: i OK ...
		`)
		// The third is marked \Deleted, and was not moved.
		near.Login(t, x.user).ExpectMessages("INBOX", mail[0], mail[2], mail[3])
		far.Login(t, x.user).ExpectMessages(x.far.EncodeName("Far"), mail[0], mail[1], mail[3], mail[2], mail[1], mail[4])
	})
}

func TestCopyAndMoveAcrossTakeASavedSearch(t *testing.T) {
	t.Parallel()
	x := newCrossing(t, lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.Dovecot2))
	c, mail := x.login(t), assortedMail(5)
	c.Create("Far")
	c.Append("INBOX", mail...)
	for _, command := range []string{"ENABLE QRESYNC", "SELECT INBOX", "SEARCH RETURN (SAVE) OR FLAGGED DRAFT", "COPY $ Far"} {
		c.OK(command)
	}
	if reply := c.OK("UID MOVE $ Far"); !slices.Contains(reply.Untagged, "* VANISHED 2,5") {
		t.Errorf("no VANISHED in %v", reply)
	}
	c.ExpectMessages("Far", mail[1], mail[4], mail[1], mail[4])
	c.ExpectMessages("INBOX", mail[0], mail[2], mail[3])
}

func TestLongCopyAcrossShowsThatItIsAlive(t *testing.T) {
	t.Parallel()
	for limits, want := range map[string]int{"limits: {progress_interval: 1ns}\n": 3, "limits: {progress_interval: 1h}\n": 0} {
		x := newCrossing(t, lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.Dovecot2))
		x.limits = limits
		c := x.login(t)
		c.Create("Far")
		c.Append("INBOX", assortedMail(3)...)
		c.OK("SELECT INBOX")
		if reply := c.OK("COPY 1:* Far"); strings.Count(strings.Join(reply.Untagged, "\n"), "* OK Still working") != want {
			t.Errorf("with %s want %d signs of life in %v", limits, want, reply)
		}
	}
}

func TestMoveMeansTheNumbersThatTheClientKnows(t *testing.T) {
	acrossEachMix(t, func(t *testing.T, near, far *lab.Server) {
		x := newCrossing(t, near, far)
		proxy, other := x.start(t), near.Login(t, x.user)
		for _, to := range []string{"Far", "Near"} {
			setup, c, mail := proxy.Login(t, x.user), proxy.Login(t, x.user), assortedMail(4)
			setup.Create(to)
			setup.Append("INBOX", mail...)
			c.OK("SELECT INBOX")
			other.OK("SELECT INBOX")
			other.OK(`STORE 1 +FLAGS (\Deleted)`)
			other.OK("EXPUNGE") // the first and the third
			c.OK("MOVE 2 " + to)
			c.ExpectMessages(to, mail[1])
			c.ExpectMessages("INBOX", mail[3])
			other.OK(`STORE 1:* +FLAGS (\Deleted)`)
			other.OK("CLOSE")
		}
	})
}

func TestMoveAcrossIsRefusedWhereItCouldNotRemove(t *testing.T) {
	acrossEachMix(t, func(t *testing.T, near, far *lab.Server) {
		x := newCrossing(t, near, far)
		c, mail := x.login(t), assortedMail(1)
		c.Create("Far", "Kept")
		c.Append("Kept", mail...)
		c.OK("EXAMINE Kept")
		expectNo(t, c, "MOVE 1 Far", "[READ-ONLY]")
		expectNo(t, c, "MOVE 1 INBOX", "[READ-ONLY]")
		c.OK("SETACL Kept " + x.user + " lrswia")
		c.OK("SELECT Kept")
		expectNo(t, c, "MOVE 1 Far", "[NOPERM]")
		c.ExpectMessages("Kept", mail...)
		c.ExpectMessages("Far")
	})
}

func TestCopyAcrossOverQuotaLeavesNothing(t *testing.T) {
	t.Parallel()
	for _, test := range []struct {
		extensions, code string
		moved            int // by a MOVE, which need not be all or nothing
	}{
		{"Cyrus", "[OVERQUOTA]", 0},
		{"MULTIAPPEND LITERAL+ UIDPLUS", "[OVERQUOTA]", 0},
		{"MULTIAPPEND", "[OVERQUOTA]", 0},
		{"LITERAL+ UIDPLUS", "[OVERQUOTA]", 3},
		{"UIDPLUS", "[OVERQUOTA]", 3},
		{"LITERAL-", "[CANNOT]", 3},
	} {
		t.Run(test.extensions, func(t *testing.T) {
			t.Parallel()
			far := lab.Shared(t, lab.CyrusAlt)
			if test.extensions != "Cyrus" {
				far = dovecotWithOnly(t, test.extensions)
			}
			x := newCrossing(t, lab.Shared(t, lab.Dovecot1), far)
			if test.extensions == "Cyrus" {
				limitCyrus(t, far, x.user)
			}
			c, mail, there := x.login(t), bulkyMail(), assortedMail(3)[2:]
			c.Create("Far", "Big")
			c.Append("Big", mail...)
			c.Append("Far", there...) // It is \Deleted, and a rollback must spare it.

			c.OK("SELECT Big")
			expectNo(t, c, "COPY 1:* Far", test.code)
			expectNo(t, c, "RENAME Big Far/Big", "[OVERQUOTA]")
			c.ExpectMessages("Far", there...)
			c.ExpectMessages("Big", mail...)

			c.OK("SELECT Big")
			expectNo(t, c, "MOVE 1:* Far", "[OVERQUOTA]")
			c.ExpectMessages("Far", append(there, mail[:test.moved]...)...)
			c.ExpectMessages("Big", mail[test.moved:]...)
			expectTree(t, far.Login(t, x.user), "Far", "INBOX")
		})
	}
}

func TestCopyAndMoveBetweenWeakBackends(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	x := newCrossing(t, dovecotWithOnly(t, "UIDPLUS"), dovecotWithOnly(t, ""))
	c, mail := x.login(t), assortedMail(60)
	c.Create("Far", "Near")
	appendAtOnce(x.near.Login(t, x.user), "INBOX", mail)
	c.Run(`
		C: a SELECT INBOX
		S: ...
		S: a OK ...
		C: b COPY 1 Far
		S: b OK ...
		C: c MOVE 1 Near
		S: * OK [COPYUID ... 1 1] ...
		S: * 1 EXPUNGE
		S: ...
		S: c OK ...
	`)
	c.OK("MOVE 1:* Far")
	c.ExpectMessages("INBOX")
	c.ExpectMessages("Far", mail...)

	c.OK("SELECT Far")
	expectNo(t, c, "MOVE 1 Near", "[CANNOT]")
	expectNo(t, c, "RENAME Far Other", "[CANNOT]")
	if reply := c.OK("COPY 2:* Near"); !strings.Contains(reply.Text, " 2:60 2:60]") {
		t.Errorf("wrong COPYUID in %v", reply)
	}
	c.OK("RENAME Near Far/Near")
	c.ExpectMessages("Far/Near", mail...)
	if sent := x.far.Relay.Traffic(lab.ToServer); strings.Contains(sent, "+}") || strings.Contains(sent, "EXPUNGE") {
		t.Errorf("the backend was sent what it does not support:\n%s", sent)
	}
}

func TestCopyAcrossHasNoRoundTripPerMessage(t *testing.T) {
	t.Parallel()
	x := newCrossing(t, lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.Dovecot2))
	c, mail := x.login(t), assortedMail(750)
	c.Create("Far")
	appendAtOnce(x.near.Login(t, x.user), "INBOX", mail)
	c.OK("SELECT INBOX")
	sent := len(x.near.Relay.Traffic(lab.ToServer))
	c.OK("COPY 1:* Far")
	// One command resolves the set, and two read each batch.
	if commands := strings.Count(x.near.Relay.Traffic(lab.ToServer)[sent:], "\n"); commands != 5 {
		t.Errorf("the source got %d commands, want 5", commands)
	}
	// The first message waits, and so does the first with each keyword.
	if waits := strings.Count(x.far.Relay.Traffic(lab.ToClient), "+ OK"); waits != 3 {
		t.Errorf("the destination was waited for %d times, want 3", waits)
	}
	c.ExpectMessages("Far", mail...)
}
