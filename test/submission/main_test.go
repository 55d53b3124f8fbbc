// Package submission tests outgoing mail through the proxy.
package submission

import (
	"crypto/tls"
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestMain(m *testing.M) { lab.Main(m) }

// listenSection has ${submission}, and ${balanced}, which expects a PROXY header.
const listenSection = `listen: [{address: "${imap}"}, {address: "${submission}", protocol: submission},
  {address: "${balanced}", protocol: submission, proxy_from: 127.0.0.1}]` + "\n"

// formatEntry returns a backend's entry with a submission address. Nothing listens on its IMAP address.
func formatEntry(t *testing.T, address string) string {
	return lab.Entry(lab.FreeAddr(t), "forward: none", fmt.Sprintf("submission: {address: %q}", address))
}

// newCluster routes each user of homes to a backend of the same name, with that submission address.
func newCluster(t *testing.T, homes map[string]string) lab.Cluster {
	cluster := lab.Cluster{Backends: map[string]string{}, Routes: map[string]string{}}
	for user, address := range homes {
		cluster.Backends[user], cluster.Routes["user/"+user] = formatEntry(t, address), user
	}
	return cluster
}

func startProxy(t *testing.T, homes map[string]string) *lab.Proxy {
	t.Helper()
	return rig.StartProxyWithAPI(t, newCluster(t, homes).YAML()+listenSection+rig.NoLoginDelay)
}

// sendCommand returns the lines of the reply, separated by LF.
func sendCommand(c *lab.Client, command string) string {
	c.Send(command + "\r\n")
	return strings.TrimSuffix(rig.ReadSMTPReply(c), "\n")
}

func expectReply(t *testing.T, c *lab.Client, command, pattern string) {
	t.Helper()
	if reply := sendCommand(c, command); !lab.Match(pattern, reply) {
		t.Fatalf("%.200q was answered %q, expected %q", command, reply, pattern)
	}
}

func dialAndGreet(t *testing.T, p *lab.Proxy) *lab.Client {
	t.Helper()
	c := lab.Dial(t, p.AddrOf("submission"))
	expectReply(t, c, "EHLO laptop.example.org", "250-...")
	return c
}

// dialFrom connects to ${balanced}, with a PROXY header that names clientIP.
func dialFrom(t *testing.T, p *lab.Proxy, clientIP string) *lab.Client {
	t.Helper()
	conn := lab.Connect(t, p.AddrOf("balanced"))
	fmt.Fprintf(conn, "PROXY TCP4 %s 127.0.0.1 40000 587\r\n", clientIP)
	return lab.NewClient(t, conn)
}

func startTLS(t *testing.T, c *lab.Client, ca *lab.CA) {
	t.Helper()
	expectReply(t, c, "STARTTLS", "220 ...")
	c.Wrap(func(conn net.Conn) net.Conn { return tls.Client(conn, ca.Client()) })
}

func formatTLSSection(certificate *lab.Certificate) string {
	return fmt.Sprintf("tls: {certificates: [{cert: %q, key: %q}]}\n", certificate.CertFile, certificate.KeyFile)
}

func formatAuth(user, password string) string { return "AUTH PLAIN " + lab.Plain("", user, password) }

func logIn(t *testing.T, p *lab.Proxy, user string) *lab.Client {
	t.Helper()
	c := dialAndGreet(t, p)
	expectReply(t, c, formatAuth(user, lab.Password), "235 ...")
	return c
}

// beginMessage pipelines an envelope and DATA.
func beginMessage(c *lab.Client) {
	c.Run(`
		C: MAIL FROM:<sender@example.org>
		C: RCPT TO:<friend@example.net>
		C: DATA
		S: 250 ...
		S: 250 ...
		S: 354 ...
	`)
}

// sendMessage sends text, which is dot-stuffed already, and expects a reply to it.
func sendMessage(t *testing.T, c *lab.Client, text, pattern string) {
	t.Helper()
	beginMessage(c)
	expectReply(t, c, text+".", pattern)
}
