package backends

import (
	"crypto/tls"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestListenersArePlainStartTLSOrImplicit(t *testing.T) {
	t.Parallel()
	u, ca, message := rig.NewSplitUser(t), lab.NewCA(t), rig.NewEdgeCaseMessage("over any listener")
	u.Archive.Login(t, u.Name).Append("Archive", message)
	cert := ca.Issue(t)
	proxy := lab.StartProxy(t, u.Cluster.YAML()+fmt.Sprintf(`
listen: [{address: "${imap}"}, {address: "${imaps}", tls: implicit}]
tls: {certificates: [{cert: %s, key: %s}]}`, cert.CertFile, cert.KeyFile))

	plain, upgraded, implicit := lab.Dial(t, proxy.Addr), lab.Dial(t, proxy.Addr), lab.DialTLS(t, proxy.AddrOf("imaps"), ca.Client())
	if !strings.Contains(plain.Greeting, " STARTTLS") || strings.Contains(implicit.Greeting, " STARTTLS") {
		t.Errorf("greetings:\n%s\n%s", plain.Greeting, implicit.Greeting)
	}
	upgraded.StartTLS(ca.Client())
	for _, secured := range []*lab.Client{upgraded, implicit} {
		if reply := secured.OK("CAPABILITY"); strings.Contains(reply.String(), "STARTTLS") {
			t.Errorf("under TLS: %v", reply)
		}
		if reply := secured.Do("STARTTLS"); reply.Status == "OK" {
			t.Errorf("a second STARTTLS: %v", reply)
		}
	}
	for _, c := range []*lab.Client{plain, upgraded, implicit} {
		c.Login(u.Name, lab.Password)
		c.ExpectMessages("Archive", message)
		c.Append("INBOX", message)
	}
	u.Home.Login(t, u.Name).ExpectMessages("INBOX", message, message, message)

	old := ca.Client()
	old.MinVersion, old.MaxVersion = tls.VersionTLS10, tls.VersionTLS11
	if tls.Client(lab.Connect(t, proxy.AddrOf("imaps")), old).Handshake() == nil {
		t.Error("TLS 1.1 was accepted")
	}
}

func TestListenerWithoutCertificatesOffersNoStartTLS(t *testing.T) {
	t.Parallel()
	u := rig.NewSplitUser(t)
	c := lab.Dial(t, lab.StartProxy(t, u.Cluster.YAML()).Addr)
	if reply := c.Do("STARTTLS"); reply.Status == "OK" || strings.Contains(c.Greeting, "STARTTLS") {
		t.Errorf("%s\n%v", c.Greeting, reply)
	}
	c.Login(u.Name, lab.Password)
}

func TestBackendsGetAPasswordOnlyOnceVerified(t *testing.T) {
	t.Parallel()
	ca, stranger := lab.NewCA(t), lab.NewCA(t)
	dovecot := lab.StartDovecot(t, lab.DovecotOptions{Certificate: ca.Issue(t, "127.0.0.1", "mail.example.org")})
	cyrus := lab.StartCyrus(t, lab.CyrusOptions{Certificate: ca.Issue(t)})
	trusted := ", ca_file: " + ca.File
	cases := []struct {
		name, addr, fields string
		works              bool
	}{
		{"starttls by default", dovecot.Addr, trusted, true},
		{"implicit", dovecot.TLSAddr, ", tls: implicit" + trusted, true},
		{"starttls to Cyrus", cyrus.Addr, ", tls: starttls" + trusted, true},
		{"implicit to Cyrus", cyrus.TLSAddr, ", tls: implicit" + trusted, true},
		{"a stated name", dovecot.Addr, ", server_name: mail.example.org" + trusted, true},
		{"a relative CA file", dovecot.Addr, ", ca_file: ca.pem", true},
		{"the wrong name", dovecot.Addr, ", server_name: other.example.org" + trusted, false},
		{"the wrong name, implicit", dovecot.TLSAddr, ", tls: implicit, server_name: other.example.org" + trusted, false},
		{"another CA", dovecot.Addr, ", ca_file: " + stranger.File, false},
		{"the system's CAs", dovecot.TLSAddr, ", tls: implicit", false},
		{"no STARTTLS", lab.Shared(t, lab.Dovecot1).Addr, trusted, false},
	}
	cluster := lab.Cluster{Backends: map[string]string{}, Routes: map[string]string{}}
	users, relays := map[string]string{}, map[string]*lab.Relay{}
	for _, c := range cases {
		user, relay := lab.NewUser(t), lab.StartRelay(t, c.addr)
		users[c.name], relays[c.name] = user, relay
		cluster.Backends[user], cluster.Routes["user/"+user] = fmt.Sprintf("{address: %q%s}", relay.Addr, c.fields), user
	}
	pem, err := os.ReadFile(ca.File)
	rig.NoError(t, err)
	proxy := lab.StartProxyWith(t, lab.ProxyOptions{Config: cluster.YAML(), Files: map[string]string{"ca.pem": string(pem)}})

	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			client, user := lab.Dial(t, proxy.Addr), users[c.name]
			if c.works {
				message := rig.NewEdgeCaseMessage(c.name)
				client.Login(user, lab.Password)
				client.Append("INBOX", message)
				client.ExpectMessages("INBOX", message)
			} else {
				client.Run("C: a LOGIN " + user + " pass\nS: a NO [UNAVAILABLE] ...")
			}
			if sent := relays[c.name].Traffic(lab.ToServer); strings.Contains(sent, "LOGIN") || strings.Contains(sent, "AUTHENTICATE") {
				t.Errorf("in the clear: %.300q", sent)
			}
		})
	}
}
