package rig

import (
	"fmt"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

// AllProtocols is the section for a proxy that also listens on ${lmtp}, ${pop3} and ${sieve}.
const AllProtocols = `listen: [{address: "${imap}"}, {address: "${lmtp}", protocol: lmtp}, ` +
	`{address: "${pop3}", protocol: pop3}, {address: "${sieve}", protocol: sieve}]` + "\n"

// WithEndpoints returns a server's entry with a master login and all its addresses.
func WithEndpoints(s *lab.Server) string { return s.Entry("master: cluster", s.Fields()) }

// OnBothProducts runs a test against Dovecot and against Cyrus, each with a new
// user who has an INBOX there, and a proxy with [AllProtocols].
func OnBothProducts(t *testing.T, test func(t *testing.T, server *lab.Server, p *lab.Proxy, user string)) {
	t.Parallel()
	for _, kind := range []lab.Kind{lab.DovecotEndpoints1, lab.CyrusEndpoints} {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			server, user := lab.Shared(t, kind), lab.NewUser(t)
			server.Login(t, user).OK("SELECT INBOX")
			cluster := lab.Cluster{Backends: map[string]string{"home": WithEndpoints(server)}, Routes: map[string]string{"default": "home"}}
			test(t, server, lab.StartProxyWith(t, lab.ProxyOptions{Config: cluster.YAML() + AllProtocols + NoLoginDelay + AdminSection, Files: AdminFiles()}), user)
		})
	}
}

// NewLiveClusterWithEndpoints is [NewLiveCluster] for the backends "old" and "new", with all their addresses.
func NewLiveClusterWithEndpoints(t *testing.T, from, to *lab.Server) *LiveCluster {
	t.Helper()
	c := NewLiveCluster(t, lab.SharedConsul(t), nil)
	for name, server := range map[string]*lab.Server{"old": from, "new": to} {
		c.Put("backends/"+name, WithEndpoints(server))
		server.Login(t, c.User).OK("SELECT INBOX")
	}
	return c
}

// DialLMTP connects, and says LHLO.
func DialLMTP(t *testing.T, address string) *lab.Client {
	t.Helper()
	c := lab.Dial(t, address)
	SendLHLO(c)
	return c
}

// SendLHLO says LHLO, and returns the lines of the reply.
func SendLHLO(c *lab.Client) string {
	c.Send("LHLO mx.example.net\r\n")
	return ReadSMTPReply(c)
}

// ReadSMTPReply returns the lines of a reply, each followed by LF.
func ReadSMTPReply(c *lab.Client) (reply string) {
	for line := "250-"; len(line) > 3 && line[3] == '-'; reply += line + "\n" {
		line = c.Read()
	}
	return reply
}

// Deliver sends one message by LMTP, and returns the last reply for each recipient.
func Deliver(t *testing.T, c *lab.Client, body string, recipients ...string) []string {
	t.Helper()
	c.Run("C: MAIL FROM:<sender@example.net>\nS: 250 ...")
	replies, accepted := make([]string, len(recipients)), []int(nil)
	for i, recipient := range recipients {
		c.Send(fmt.Sprintf("RCPT TO:<%s>\r\n", recipient))
		if replies[i] = ReadSMTPReply(c); replies[i][0] == '2' {
			accepted = append(accepted, i)
		}
	}
	if accepted == nil {
		c.Run("C: RSET\nS: 250 ...")
		return replies
	}
	c.Run("C: DATA\nS: 354 ...")
	c.Send(strings.ReplaceAll(body, "\n.", "\n..") + ".\r\n")
	for _, i := range accepted {
		replies[i] = ReadSMTPReply(c)
	}
	return replies
}

// ExpectDelivered checks that a mailbox holds just these messages, after any headers that delivery adds.
func ExpectDelivered(t *testing.T, c *lab.Client, mailbox string, bodies ...string) {
	t.Helper()
	got := c.Messages(mailbox)
	if len(got) != len(bodies) {
		t.Fatalf("%s holds %d messages, expected %d", mailbox, len(got), len(bodies))
	}
	for i, body := range bodies {
		if !strings.HasSuffix(got[i].Body, body) {
			t.Errorf("%s holds %.2000q, expected %.2000q", mailbox, got[i].Body, body)
		}
	}
}
