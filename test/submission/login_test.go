package submission

import (
	"encoding/base64"
	"os/exec"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func encodeBase64(text string) string { return base64.StdEncoding.EncodeToString([]byte(text)) }

func TestNothingIsRelayedBeforeLogin(t *testing.T) {
	t.Parallel()
	server := startFakeServer(t, "", nil)
	c := lab.Dial(t, startProxy(t, map[string]string{"alice": server.address}).AddrOf("submission"))
	expectReply(t, c, formatAuth("alice", lab.Password), "503 ...")
	expectReply(t, c, "EHLO laptop", "250-...")
	c.Run(`
		C: AUTH CRAM-MD5
		C: AUTH PLAIN !
		C: ` + formatAuth("alice", "wrong") + `
		C: MAIL FROM:<alice@example.org>
		C: RCPT TO:<friend@example.net>
		C: DATA
		C: XCLIENT ADDR=192.0.2.1 LOGIN=alice
		S: 504 ...
		S: 501 ...
		S: 535 5.7.8 Authentication failed
		S: 530 ...
		S: 530 ...
		S: 530 ...
		S: 500 ...
	`)
	server.waitUntilDisconnected(t)
	expectStrings(t, server.getCommands(""), formatAuth("alice", "wrong"))
	expectReply(t, c, formatAuth("alice", lab.Password), "235 ...")
	sendMessage(t, c, "text\r\n", "250 2.0.0 Queued 6 bytes")
}

func TestLoginWithEachMechanism(t *testing.T) {
	t.Parallel()
	server := startFakeServer(t, "AUTH PLAIN XOAUTH2 OAUTHBEARER", nil)
	p := startProxy(t, map[string]string{"alice": server.address})
	c := dialAndGreet(t, p)
	expectReply(t, c, "AUTH login", "334 "+encodeBase64("Username:"))
	expectReply(t, c, encodeBase64("Alice"), "334 "+encodeBase64("Password:"))
	expectReply(t, c, encodeBase64(lab.Password), "235 ...")

	longToken := encodeBase64("user=alice\x01auth=Bearer " + strings.Repeat("x", 5000) + lab.Password + "\x01\x01")
	expectReply(t, dialAndGreet(t, p), "AUTH XOAUTH2 "+longToken, "235 ...")

	wrongToken := "AUTH OAUTHBEARER " + encodeBase64("n,a=alice,\x01auth=Bearer wrong\x01\x01")
	c = dialAndGreet(t, p)
	expectReply(t, c, wrongToken, "334 "+encodeBase64(`{"status":"invalid_token"}`))
	expectReply(t, c, "AQ==", "535 ...")
	expectStrings(t, server.getCommands("AUTH"), formatAuth("alice", lab.Password), "AUTH XOAUTH2", "AUTH continued "+longToken, wrongToken)
}

func TestOutageIsNotAWrongPassword(t *testing.T) {
	t.Parallel()
	homes := map[string]string{"down": lab.FreeAddr(t), "noauth": startFakeServer(t, "PIPELINING", nil).address}
	for user, reply := range map[string]string{
		"temporary": "454 4.7.0 Temporary authentication failure", "closing": "421 4.7.0 Too many connections", "lost": "",
		"saslauthd": "535 5.7.8 Error: authentication failed: generic failure", "needstls": "530 5.7.0 Must issue a STARTTLS command first",
	} {
		homes[user] = startFakeServer(t, "", map[string]string{formatAuth(user, lab.Password): reply}).address
	}
	cluster := newCluster(t, homes)
	cluster.Backends["noaddress"], cluster.Routes["user/noaddress"] = lab.Entry(lab.FreeAddr(t)), "noaddress"
	homes["noaddress"], homes["unrouted"] = "", ""
	p := lab.StartProxy(t, cluster.YAML()+listenSection+rig.NoLoginDelay)
	for user := range homes {
		expectReply(t, dialAndGreet(t, p), formatAuth(user, lab.Password), "454 4.7.0 ...")
	}
	if count := p.Metric(t, "imapproxy_logins_total", `result="unavailable"`); count != float64(len(homes)) {
		t.Errorf("%v logins were unavailable, expected %d", count, len(homes))
	}
}

func TestFailedLoginsAreLimitedAndReachFail2ban(t *testing.T) {
	t.Parallel()
	server := startFakeServer(t, "", nil)
	p := lab.StartProxy(t, newCluster(t, map[string]string{"alice": server.address}).YAML()+
		`listen: [{address: "${imap}", proxy_from: 127.0.0.1, insecure_auth: true},
  {address: "${balanced}", protocol: submission, proxy_from: 127.0.0.1, insecure_auth: true}]
limits: {failed_login_delay: 0s, failed_logins: 2, failed_logins_per_address: 2}`)
	greetFrom := func(clientIP string) *lab.Client {
		c := dialFrom(t, p, clientIP)
		expectReply(t, c, "EHLO laptop", "250-...")
		return c
	}
	c := greetFrom("192.0.2.1")
	expectReply(t, c, formatAuth("alice", "wrong"), "535 ...")
	expectReply(t, c, formatAuth("alice", "wrong"), "535 ...")
	c.Run("S: 421 4.3.0 Too many failed logins")
	expectReply(t, greetFrom("192.0.2.1"), formatAuth("alice", lab.Password), "454 4.7.0 Too many failed logins ...")
	expectReply(t, greetFrom("192.0.2.2"), formatAuth("alice", lab.Password), "235 ...")

	dir := lab.Dir(t)
	lab.WriteFile(t, dir, "filter.d/common.conf", rig.ReadFile(t, "/etc/fail2ban/filter.d/common.conf"))
	filter := lab.WriteFile(t, dir, "filter.d/imapproxy.conf", rig.ReadFile(t, "../../deploy/fail2ban/imapproxy.conf"))
	p.AwaitLog(t, `"msg":"login",`)
	banned := lab.Run(t, exec.Command(lab.RequireProgram(t, "fail2ban-regex"), "--out", "ip", lab.WriteFile(t, dir, "log", p.Log()), filter))
	expectStrings(t, strings.Fields(banned), "192.0.2.1", "192.0.2.1")
}

func TestPasswordNeedsTLS(t *testing.T) {
	t.Parallel()
	server, ca := startFakeServer(t, "", nil), lab.NewCA(t)
	p := lab.StartProxy(t, newCluster(t, map[string]string{"alice": server.address}).YAML()+listenSection+formatTLSSection(ca.Issue(t)))

	pipelined := dialFrom(t, p, "192.0.2.1")
	pipelined.Send("STARTTLS\r\nEHLO laptop\r\n" + formatAuth("alice", lab.Password) + "\r\n")
	if rest := pipelined.ReadToEnd(); rest != "220 2.0.0 Begin TLS\r\n" {
		t.Errorf("commands behind STARTTLS were answered: %q", rest)
	}

	c := dialFrom(t, p, "192.0.2.1")
	if reply := sendCommand(c, "EHLO laptop"); strings.Contains(reply, "AUTH") || !strings.Contains(reply, "STARTTLS") {
		t.Errorf("without TLS, EHLO was answered %q", reply)
	}
	expectReply(t, c, formatAuth("alice", lab.Password), "538 ...")
	expectStrings(t, server.getCommands(""))
	startTLS(t, c, ca)
	expectReply(t, c, formatAuth("alice", lab.Password), "503 ...")
	expectReply(t, c, "EHLO laptop", "...250-AUTH PLAIN LOGIN\n250 PIPELINING")
	expectReply(t, c, formatAuth("alice", lab.Password), "235 ...")
}

func TestRefusedHelloNameDoesNotFailTheServer(t *testing.T) {
	t.Parallel()
	server := startFakeServer(t, "", map[string]string{"EHLO laptop.example.org": "504 5.5.2 Helo command rejected"})
	p := startProxy(t, map[string]string{"alice": server.address})
	logIn(t, p, "alice")
	c := dialAndGreet(t, p)
	expectReply(t, c, "EHLO x\rXCLIENT", "250-...")
	expectReply(t, c, formatAuth("alice", lab.Password), "235 ...")
	expectStrings(t, server.getCommands("EHLO laptop"), "EHLO laptop.example.org")
	expectStrings(t, server.getCommands("EHLO x\r"))
}
