package submission

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestOnlyCommonExtensionsAreOffered(t *testing.T) {
	t.Parallel()
	const common = "BURL imap,CHUNKING,XCLIENT ADDR,8BITMIME,ENHANCEDSTATUSCODES,"
	p := startProxy(t, map[string]string{
		"alice": startFakeServer(t, common+"SIZE 2000,DSN,SMTPUTF8,AUTH PLAIN XOAUTH2 OAUTHBEARER CRAM-MD5", nil).address,
		"bob":   startFakeServer(t, common+"SIZE 1000,SMTPUTF8,AUTH PLAIN XOAUTH2", nil).address,
		"carol": startFakeServer(t, common+"SIZE,DSN,SMTPUTF8,AUTH PLAIN XOAUTH2", nil).address,
	})
	lines := strings.Split(sendCommand(lab.Dial(t, p.AddrOf("submission")), "EHLO laptop"), "\n")
	expectStrings(t, lines[1:], "250-8BITMIME", "250-SMTPUTF8", "250-SIZE 1000", "250-ENHANCEDSTATUSCODES", "250-AUTH PLAIN LOGIN XOAUTH2", "250 PIPELINING")
}

func TestPipelinedRepliesKeepTheirOrder(t *testing.T) {
	t.Parallel()
	for _, extensions := range []string{defaultExtensions, "8BITMIME,SIZE,AUTH PLAIN"} {
		server := startFakeServer(t, extensions, map[string]string{"RCPT TO:<nobody@example.net>": "550-5.1.1 No such\r\n550 5.1.1 user"})
		c := logIn(t, startProxy(t, map[string]string{"alice": server.address}), "alice")
		c.Run(`
			C: mail from: <alice@example.org> BODY=8BITMIME AUTH=<> SIZE=6
			C: XCLIENT ADDR=192.0.2.1 LOGIN=bob
			C: RCPT TO:<nobody@example.net>
			C: RCPT TO:<friend@example.net> NOTIFY=NEVER
			C: RCPT TO:<friend@example.net> XRCPTFORWARD=eA==
			C: RCPT TO:<friend@example.net>
			C: BURL imap://alice@mail.example.org/INBOX/;uid=1 LAST
			C: ` + formatAuth("bob", lab.Password) + `
			C: NOOP XCLIENT
			C: DATA
			S: 250 2.0.0 From the server
			S: 500 ...
			S: 550-5.1.1 No such
			S: 550 5.1.1 user
			S: 555 ...
			S: 555 ...
			S: 250 2.0.0 From the server
			S: 500 ...
			S: 503 ...
			S: 250 2.0.0 From the server
			S: 354 Continue
			C: text
			C: .
			C: MAIL FROM:<>
			S: 250 2.0.0 Queued 6 bytes
			S: 250 2.0.0 From the server
		`)
		expectReply(t, c, "RCPT TO:<a@example.net>\rXCLIENT ADDR=192.0.2.1", "501 ...")
		expectReply(t, c, "HELO laptop", "250 ...")
		expectReply(t, c, "QUIT", "221 ...")
		expectStrings(t, server.getCommands(""), formatAuth("alice", lab.Password), "MAIL FROM:<alice@example.org> BODY=8BITMIME SIZE=6",
			"RCPT TO:<nobody@example.net>", "RCPT TO:<friend@example.net>", "NOOP", "DATA", "MAIL FROM:<>", "RSET")
	}
}

func TestAmbiguousLineEndingsStayInOneMessage(t *testing.T) {
	t.Parallel()
	server := startFakeServer(t, "", nil)
	c := logIn(t, startProxy(t, map[string]string{"alice": server.address}), "alice")
	const tail = "MAIL FROM:<bob@example.org>\r\nRCPT TO:<other@example.net>\r\nDATA\r\nsecond\r\n"
	var expected []string
	for _, ending := range []string{"\n.\n", "\n.\r\n", "\r\n.\n", "\r.\r", "\r.\r\n", "\r\n.\r", "\r.\n", "\r\n.\r\r\n"} {
		sendMessage(t, c, "first"+ending+tail, "250 2.0.0 Queued ...")
		expected = append(expected, "first"+strings.Replace(ending, ".", "..", 1)+tail)
	}
	expectStrings(t, server.getMessages(), expected...)
	expectStrings(t, server.getCommands("MAIL FROM:<bob"))
}

func TestOnlyTheServerAcknowledgesAMessage(t *testing.T) {
	t.Parallel()
	p := startProxy(t, map[string]string{
		"accepted": startFakeServer(t, "", nil).address,
		"rejected": startFakeServer(t, "", map[string]string{".": "554 5.7.1 Spam"}).address,
		"deferred": startFakeServer(t, "", map[string]string{".": ""}).address,
		"confused": startFakeServer(t, "", map[string]string{"DATA": "250 2.0.0 OK"}).address,
	})
	for result, pattern := range map[string]string{"accepted": "250 2.0.0 Queued 6 bytes", "rejected": "554 5.7.1 Spam", "deferred": "421 ..."} {
		sendMessage(t, logIn(t, p, result), "text\r\n", pattern)
		if count := p.Metric(t, "imapproxy_submissions_total", `result="`+result+`"`); count != 1 {
			t.Errorf("%v messages were %s, expected 1", count, result)
		}
	}
	expectReply(t, logIn(t, p, "confused"), "DATA", "421 ...")
}

func TestMessageIsStreamedAndDiscardedIfUnfinished(t *testing.T) {
	t.Parallel()
	server := startFakeServer(t, "", nil)
	relay := lab.StartRelay(t, server.address)
	p := startProxy(t, map[string]string{"alice": relay.Addr})
	text := strings.Repeat(strings.Repeat("x", 62)+"\r\n", 4096)

	c := logIn(t, p, "alice")
	beginMessage(c)
	cut := relay.Inject(lab.Fault{Direction: lab.ToServer, After: "xxxx", Bytes: 1000, Action: lab.Reset})
	c.Send(text)
	lab.WaitUntil(t, "the server receives part of the message", cut.Triggered)
	expectReply(t, c, text+".", "421 ...")

	c = logIn(t, p, "alice")
	beginMessage(c)
	c.Send(text)
	c.Close()
	server.waitUntilDisconnected(t)
	expectStrings(t, server.getMessages())
}
