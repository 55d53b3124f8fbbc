package operations

import (
	"crypto/tls"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// handshake greets the proxy over implicit TLS, and hangs up.
func handshake(t *testing.T, addr string, config *tls.Config) tls.ConnectionState {
	t.Helper()
	conn := tls.Client(lab.Connect(t, addr), config)
	defer lab.NewClient(t, conn).Close()
	return conn.ConnectionState()
}

func presents(t *testing.T, p *lab.Proxy, ca *lab.CA, want *lab.Certificate) bool {
	t.Helper()
	return handshake(t, p.AddrOf("imaps"), ca.Client()).PeerCertificates[0].Equal(want.TLS.Leaf)
}

func TestCertificateIsChosenByServerName(t *testing.T) {
	t.Parallel()
	ca := lab.NewCA(t)
	p := lab.StartProxy(t, rig.FormatTLSConfig(ca.Issue(t, "first.test"), ca.Issue(t, "*.example.org"), ca.Issue(t, "mail.example.org"))+rig.OneDovecot(t))

	for asked, want := range map[string]string{
		"mail.example.org": "mail.example.org",
		"MAIL.Example.org": "mail.example.org",
		"imap.example.org": "*.example.org",
		"unknown.test":     "first.test",
		"":                 "first.test",
	} {
		config := &tls.Config{ServerName: asked, InsecureSkipVerify: true} //nolint:gosec // Some of these names have no certificate.
		c := lab.Dial(t, p.Addr)
		c.StartTLS(config)
		started, _ := c.Conn().(*tls.Conn)
		for how, state := range map[string]tls.ConnectionState{"STARTTLS": started.ConnectionState(), "implicit TLS": handshake(t, p.AddrOf("imaps"), config)} {
			if got := state.PeerCertificates[0].Subject.CommonName; got != want {
				t.Errorf("%s to %q got the certificate of %s, want %s", how, asked, got, want)
			}
		}
	}
}

func TestRenewedCertificateReachesNewConnectionsAndOldOnesStay(t *testing.T) {
	t.Parallel()
	ca := lab.NewCA(t)
	first, second := ca.Issue(t), ca.Issue(t)
	p := lab.StartProxy(t, rig.FormatTLSConfig(first)+rig.OneDovecot(t))
	old := lab.DialTLS(t, p.AddrOf("imaps"), ca.Client())
	old.Login(lab.NewUser(t), lab.Password)

	overwrite := func(path, from string) {
		if err := os.WriteFile(path, []byte(rig.ReadFile(t, from)), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	overwrite(first.CertFile, second.CertFile)
	p.AwaitLog(t, "keeping the old certificate")
	if !presents(t, p, ca, first) {
		t.Error("a certificate was presented before its key was there")
	}

	overwrite(first.KeyFile, second.KeyFile)
	p.AwaitLog(t, "certificate reloaded")
	if !presents(t, p, ca, second) {
		t.Error("a new connection got the old certificate")
	}
	old.OK("SELECT INBOX")
	if got, want := p.Metric(t, "imapproxy_certificate_expiry_timestamp_seconds"), second.TLS.Leaf.NotAfter.Unix(); int64(got) != want {
		t.Errorf("the expiry metric is %v, want %v", got, want)
	}
}

func TestCertificateFollowsASwappedDirectoryLink(t *testing.T) {
	t.Parallel()
	ca, live := lab.NewCA(t), filepath.Join(lab.Dir(t), "live")
	link := func(c *lab.Certificate) {
		if err := os.Symlink(filepath.Dir(c.CertFile), live+".new"); err != nil {
			t.Fatal(err)
		}
		if err := os.Rename(live+".new", live); err != nil {
			t.Fatal(err)
		}
	}
	link(ca.Issue(t))
	p := lab.StartProxy(t, rig.FormatTLSConfig(&lab.Certificate{CertFile: live + "/cert.pem", KeyFile: live + "/key.pem"})+rig.OneDovecot(t))

	renewed := ca.Issue(t)
	link(renewed)
	p.AwaitLog(t, "certificate reloaded")
	if !presents(t, p, ca, renewed) {
		t.Error("a new connection got the old certificate")
	}
}

func TestTLSSessionsResumeAcrossAReload(t *testing.T) {
	t.Parallel()
	ca := lab.NewCA(t)
	p := lab.StartProxy(t, rig.FormatTLSConfig(ca.Issue(t))+rig.OneDovecot(t))

	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		config := ca.Client()
		config.MaxVersion, config.ClientSessionCache = version, tls.NewLRUClientSessionCache(1)
		handshake(t, p.AddrOf("imaps"), config)
		hangUp(t, p, "configuration reloaded")
		if !handshake(t, p.AddrOf("imaps"), config).DidResume {
			t.Errorf("%s did not resume", tls.VersionName(version))
		}
	}
}

func TestProxyHeaderIsReadBeforeTheTLSHandshake(t *testing.T) {
	t.Parallel()
	ca := lab.NewCA(t)
	p := rig.StartProxyWithAPI(t, strings.Replace(rig.FormatTLSConfig(ca.Issue(t)), "implicit", "implicit, proxy_from: [127.0.0.1]", 1)+rig.OneDovecot(t))

	conn := lab.Connect(t, p.AddrOf("imaps"))
	if _, err := io.WriteString(conn, "PROXY TCP4 192.0.2.7 192.0.2.1 4321 993\r\n"); err != nil {
		t.Fatal(err)
	}
	lab.NewClient(t, tls.Client(conn, ca.Client())).Login(lab.NewUser(t), lab.Password)

	sessions := rig.GetAPI[apiSessions](t, p, "sessions").Sessions
	if len(sessions) != 1 || sessions[0].Client != "192.0.2.7:4321" || !sessions[0].TLS {
		t.Errorf("the sessions are %+v, want one from 192.0.2.7:4321 with TLS", sessions)
	}
}
