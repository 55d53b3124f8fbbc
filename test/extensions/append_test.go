package extensions

import (
	"fmt"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestCatenate(t *testing.T) {
	onEachPair(t, func(t *testing.T, pair rig.BackendPair) {
		proxy, c := pair.Start(t)
		near, far := lab.NewMessage("near"), lab.NewMessage("far")
		far.Body += strings.Repeat("A line that makes it longer than any buffer.\r\n", 5000)
		c.Append("INBOX", near)
		c.Append(rig.RemoteMailbox, far)
		header, text := strings.SplitAfterN(near.Body, "\r\n\r\n", 2)[0], strings.SplitAfterN(far.Body, "\r\n\r\n", 2)[1]
		nearURL, farURL := "/INBOX/;UID=1", "/"+rig.RemoteMailboxInURL+"/;UID=1"

		for _, selected := range []string{"", "INBOX", rig.RemoteMailbox} {
			for _, to := range []string{"INBOX", rig.RemoteMailbox} {
				// A new session knows nothing yet of any backend's names.
				c := proxy.Login(t, c.Get("user"))
				if selected != "" {
					c.OK("SELECT " + selected)
				}
				c.OK(fmt.Sprintf(`APPEND %s (\Draft) CATENATE (URL "%s/;SECTION=HEADER" TEXT %s URL %s text {2+}`+"\r\n--"+` URL "imap://%s@%s%s/;SECTION=TEXT")`,
					to, nearURL, lab.Literal("between\r\n"), lab.Literal(farURL+"/;SECTION=TEXT"), c.Get("user"), proxy.Addr, nearURL))
				messages := c.Messages(to)
				if got := messages[len(messages)-1]; got.Body != header+"between\r\n"+text+"--"+near.Body[len(header):] || fmt.Sprint(got.Flags) != `[\Draft]` {
					t.Errorf("into %s with %q selected: %v", to, selected, got)
				}
				if len(messages[0].Flags) > 0 {
					t.Errorf("a source was marked %v", messages[0].Flags)
				}
			}
		}

		c.OK("SELECT " + rig.RemoteMailbox)
		c.OK(`APPEND Archive CATENATE (URL ";UID=1/;SECTION=HEADER") CATENATE (URL "/INBOX/;UID=1/;PARTIAL=0.26" URL "/INBOX/;UID=1/;PARTIAL=26")`)
		if got := c.Messages("Archive"); len(got) != 2 || got[0].Body+text != far.Body || got[1].Body != near.Body {
			t.Errorf("a relative URL and ranges gave %v", got)
		}
	})
}

func TestFailedAppendStoresNothing(t *testing.T) {
	onEachPair(t, func(t *testing.T, pair rig.BackendPair) {
		_, c := pair.Start(t)
		message := lab.NewMessage("kept")
		c.Append("INBOX", message)
		c.Append(rig.RemoteMailbox, message)
		sync, eager := lab.Literal(message.Body), fmt.Sprintf("{%d+}\r\n%s", len(message.Body), message.Body)
		for _, selected := range []string{"INBOX", rig.RemoteMailbox} {
			c.OK("SELECT " + selected)
			for _, to := range []string{"INBOX", rig.RemoteMailbox} {
				for _, url := range []string{
					"/INBOX/;UID=9", "/" + rig.RemoteMailboxInURL + "/;UID=9", "/INBOX;UIDVALIDITY=1/;UID=1", "/" + rig.RemoteMailboxInURL + ";UIDVALIDITY=1/;UID=1",
					"/Archive/missing/;UID=1", "/INBOX", "imap://alice@host/INBOX/;UID=1", "http://host/",
				} {
					expectAnswer(t, c, fmt.Sprintf("APPEND %s CATENATE (URL %q)", to, url), "NO [BADURL "+url+"] ...")
					expectAnswer(t, c, fmt.Sprintf("APPEND %s %s CATENATE (TEXT %s URL %q TEXT %s)", to, sync, sync, url, eager), "NO [BADURL "+url+"] ...")
				}
				for _, rest := range []string{"", " ", " x", " CATENATE (", " CATENATE ()", " UTF8 (x)", " " + sync + " (", " " + sync + " \"", " " + sync + "x", " CATENATE (TEXT " + sync, " CATENATE (TEXT " + sync + " FILE x)"} {
					expectAnswer(t, c, "APPEND "+to+rest, "BAD ...")
				}
				expectAnswer(t, c, "APPEND "+to+" "+sync+" {0}\r\n", "NO ...") // RFC 3502's way to cancel.
			}
			expectAnswer(t, c, "APPEND Archive/missing "+eager+" "+eager, "NO [TRYCREATE] ...")
			expectAnswer(t, c, "FETCH 1:* UID", "* 1 FETCH (UID 1)\nOK ...")
		}
		c.ExpectMessages("INBOX", message)
		c.ExpectMessages(rig.RemoteMailbox, message)
	})
}

func TestAppendOfBinaryAndUTF8(t *testing.T) {
	t.Parallel()
	// By default, Cyrus replaces a header's 8-bit bytes with X.
	cyrus := lab.StartCyrus(t, lab.CyrusOptions{Classic: true, Extra: "munge8bit: no"})
	for _, pair := range []rig.BackendPair{dovecotPair(t), {Name: "cyrus", Home: lab.Shared(t, lab.CyrusAlt), Remote: cyrus}} {
		_, c := pair.Start(t)
		const international, binary = "Subject: Grüße\r\n\r\nschön\r\n", "Content-Transfer-Encoding: binary\r\n\r\na\x00\r\nx LOGOUT\r\n\xff"
		c.OK("APPEND " + rig.RemoteMailbox + " ~" + lab.Literal(binary))
		c.OK("ENABLE UTF8=ACCEPT")
		box := `"` + rig.RemoteMailboxInUTF8 + `"`
		c.OK("APPEND " + box + ` (\Seen) UTF8 (~` + lab.Literal(international) + ") UTF8 (~" + lab.Literal(international) + ")")
		c.OK("APPEND " + box + " CATENATE (UTF8 (~" + lab.Literal(international) + "))")
		c.OK("EXAMINE " + box)
		expectAnswer(t, c, "FETCH 1 BINARY.PEEK[1]", "* 1 FETCH (BINARY[1] ~{15}\r\na\x00\r\nx LOGOUT\r\n\xff)\nOK ...")
		for _, number := range []string{"2", "3", "4"} {
			expectAnswer(t, c, "FETCH "+number+" BODY.PEEK[]", "* "+number+" FETCH (BODY[] "+lab.Literal(international)+")\nOK ...")
		}
	}
}

func TestCatenateStoresNothingIfAPartIsCutShort(t *testing.T) {
	onEachPair(t, func(t *testing.T, pair rig.BackendPair) {
		user, big := lab.NewUser(t), lab.NewMessage("big")
		big.Body += strings.Repeat("A line that makes it longer than any buffer.\r\n", 5000)
		relay, cluster := lab.StartRelay(t, pair.Remote.Addr), pair.Cluster(user)
		cluster.Backends["away"] = relay.Entry()
		c := rig.LoginWithRemoteMailbox(t, lab.StartProxy(t, cluster.YAML()), user)
		c.Append(rig.RemoteMailbox, big)
		command := `APPEND INBOX CATENATE (URL "/` + rig.RemoteMailboxInURL + `/;UID=1")`

		relay.Inject(lab.Fault{Direction: lab.ToClient, After: "BODY[] {", Bytes: 100_000, Action: lab.Reset})
		expectAnswer(t, c, command, "NO [UNAVAILABLE] ...")
		expectAnswer(t, c, "STATUS INBOX (MESSAGES)", "* STATUS INBOX (MESSAGES 0)\nOK ...")
		c.OK(command)
		if got := c.Messages("INBOX"); len(got) != 1 || got[0].Body != big.Body {
			t.Errorf("the second try gave %v", got)
		}
	})
}

func TestUnfinishedMultiappendStoresNothing(t *testing.T) {
	onEachPair(t, func(t *testing.T, pair rig.BackendPair) {
		user := lab.NewUser(t)
		relay, cluster := lab.StartRelay(t, pair.Remote.Addr), pair.Cluster(user)
		cluster.Backends["away"] = relay.Entry()
		proxy := lab.StartProxy(t, cluster.YAML())
		rig.LoginWithRemoteMailbox(t, proxy, user).Close()
		for _, rest := range []string{"", " {12+}\r\nSubj"} {
			c := proxy.Login(t, user)
			c.Run("C: a APPEND " + rig.RemoteMailbox + " {12}\nS: + ...")
			c.Send("Subject: x\r\n" + rest)
			c.Close()
			lab.WaitUntil(t, "the backend's connection to close", func() bool { return relay.Open() == 0 })
		}
		proxy.Login(t, user).ExpectMessages(rig.RemoteMailbox)
	})
}

func TestCatenateTakesSharedAndEmptyParts(t *testing.T) {
	onEachPair(t, func(t *testing.T, pair rig.BackendPair) {
		proxy, owner := pair.Start(t)
		message, guest := lab.Message{Body: "Subject: only a header\r\n\r\n"}, lab.NewUser(t)
		owner.Append(rig.RemoteMailbox, message)
		url := "/Other%20Users/" + owner.Get("user") + "/" + rig.RemoteMailboxInURL + "/;UID=1"
		command := `APPEND INBOX CATENATE (URL "` + url + `/;SECTION=HEADER" URL "` + url + `/;SECTION=TEXT")`

		c := proxy.Login(t, guest)
		expectAnswer(t, c, command, "NO [BADURL "+url+"/;SECTION=HEADER] ...")
		owner.OK("SETACL " + rig.RemoteMailbox + " " + guest + " lr")
		c = proxy.Login(t, guest)
		c.OK(command)
		if got := c.Messages("INBOX"); len(got) != 1 || got[0].Body != message.Body {
			t.Errorf("the guest has %v", got)
		}
	})
}
