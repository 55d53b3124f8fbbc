package safety

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"io"
	"net"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"

	"github.com/pires/go-proxyproto"

	"github.com/imapproxy/imapproxy/proxy"
	"github.com/imapproxy/imapproxy/test/lab"
)

var behindBalancer = proxy.Listener{ProxyFrom: []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}, InsecureAuth: true}

// proxyHeader names a client. Its address is only text: nothing connects to it.
func proxyHeader(version byte, client string) *proxyproto.Header {
	from, to := netip.MustParseAddr(client), netip.MustParseAddr("192.0.2.143")
	if from.Is6() {
		to = netip.MustParseAddr("2001:db8::143")
	}
	return proxyproto.HeaderProxyFromAddrs(version, &net.TCPAddr{IP: from.AsSlice(), Port: 4000}, &net.TCPAddr{IP: to.AsSlice(), Port: 143})
}

func (r *rig) connectWith(t *testing.T, header *proxyproto.Header) net.Conn {
	t.Helper()
	conn := lab.Connect(t, r.addr)
	_, err := header.WriteTo(conn)
	noError(t, err)
	return conn
}

func (r *rig) dialAs(t *testing.T, client string) *lab.Client {
	t.Helper()
	return lab.NewClient(t, r.connectWith(t, proxyHeader(2, client)))
}

func expectGreeting(t *testing.T, c *lab.Client, pattern string) {
	t.Helper()
	if !lab.Match(pattern, c.Greeting) {
		t.Errorf("greeted with %q, want %q", c.Greeting, pattern)
	}
}

const crowded = "* BYE [UNAVAILABLE] Too many connections..."

func TestConnectionsAreLimitedInAllAndPerAddress(t *testing.T) {
	t.Parallel()
	for _, limit := range []string{"connections", "connections_per_address"} {
		r := start(t, setup{limits: limit + ": 2"})
		first, second := r.login(t), r.dial(t)
		expectGreeting(t, r.dial(t), crowded)
		r.expectHit(t, limit)
		first.OK("SELECT INBOX")
		second.Close()
		lab.WaitUntil(t, "its place to be free", func() bool { return len(r.Sessions()) == 1 })
		r.login(t)
	}
}

func TestAnIPv6NetworkCountsAsOneAddress(t *testing.T) {
	t.Parallel()
	r := start(t, setup{limits: "connections_per_address: 1, ipv6_prefix: 56", listener: behindBalancer})
	for _, c := range [][2]string{
		{"2001:db8:0:100::1", "* OK ..."}, {"2001:db8:0:1ff::2", crowded}, {"2001:db8:0:200::1", "* OK ..."},
		{"192.0.2.1", "* OK ..."}, {"192.0.2.2", "* OK ..."}, {"192.0.2.1", crowded},
	} {
		expectGreeting(t, r.dialAs(t, c[0]), c[1])
	}
}

func TestAUsersConnectionsAreLimitedUnderEverySpelling(t *testing.T) {
	t.Parallel()
	r := start(t, setup{limits: "connections_per_user: 1"})
	first, second := r.login(t), r.dial(t)
	expectReply(t, second, "LOGIN ALICE pass", "NO [LIMIT] ...")
	r.expectHit(t, "connections_per_user")
	r.dial(t).Login("bob", lab.Password)
	first.Close()
	lab.WaitUntil(t, "its place to be free", func() bool { return second.Do("LOGIN alice pass").Status == "OK" })
}

func TestAProxyHeaderFromATrustedNetworkNamesTheClient(t *testing.T) {
	t.Parallel()
	long := proxyHeader(2, "192.0.2.7")
	noError(t, long.SetTLVs([]proxyproto.TLV{{Type: proxyproto.PP2_TYPE_NOOP, Value: make([]byte, 2000)}}))
	for name, header := range map[string]*proxyproto.Header{"v1": proxyHeader(1, "192.0.2.7"), "v2": proxyHeader(2, "192.0.2.7"), "long": long} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := start(t, setup{listener: behindBalancer, homeKeys: "tls: none, forward: id"})
			encoded, err := header.Format()
			noError(t, err)
			conn := lab.Connect(t, r.addr)
			_, err = conn.Write(append(encoded, "a LOGIN alice pass\r\n"...))
			noError(t, err)
			lab.NewClient(t, conn).Run("S: a OK ...")
			if got := r.Sessions()[0].Client; got != "192.0.2.7:4000" || !strings.Contains(r.home.Received(), `"x-originating-ip" "192.0.2.7"`) {
				t.Errorf("the client is %s, and home was sent %q", got, r.home.Received())
			}
		})
	}
}

func TestAProxyHeaderComesBeforeImplicitTLS(t *testing.T) {
	t.Parallel()
	server, client := tlsPair()
	listener := behindBalancer
	listener.TLS, listener.ImplicitTLS = server, true
	r := start(t, setup{listener: listener})
	for version := range byte(2) {
		lab.NewClient(t, tls.Client(r.connectWith(t, proxyHeader(version+1, "192.0.2.7")), client)).Login("alice", lab.Password)
		if got := r.Sessions()[version]; got.Client != "192.0.2.7:4000" || !got.TLS {
			t.Errorf("got %+v", got)
		}
	}
}

func TestABalancerMustSendAHeaderAndLendsNoTrustToItsClients(t *testing.T) {
	t.Parallel()
	r := start(t, setup{listener: proxy.Listener{ProxyFrom: behindBalancer.ProxyFrom}})
	conn := lab.Connect(t, r.addr)
	_, err := io.WriteString(conn, "a LOGIN alice pass\r\n")
	noError(t, err)
	if said, _ := io.ReadAll(conn); len(said) > 0 {
		t.Errorf("without a header: %q", said)
	}

	c := r.dialAs(t, "192.0.2.7")
	c.Run("C: PROXY TCP4 127.0.0.1 127.0.0.1 1 1\nS: PROXY BAD ...")
	expectReply(t, c, "LOGIN alice pass", "NO [PRIVACYREQUIRED] ...")
	expectReply(t, c, "AUTHENTICATE PLAIN "+lab.Plain("", "alice", lab.Password), "NO [PRIVACYREQUIRED] ...")
	if n := r.home.Accepted(); n != 0 {
		t.Errorf("home was dialled %d times", n)
	}
}

func TestAForgedAddressIsNotBelieved(t *testing.T) {
	t.Parallel()
	r := start(t, setup{homeKeys: "tls: none, forward: id", listener: proxy.Listener{ProxyFrom: []netip.Prefix{netip.MustParsePrefix("198.51.100.0/24")}}})
	for version := range byte(2) {
		conn := r.connectWith(t, proxyHeader(version+1, "192.0.2.7"))
		c := lab.NewClient(t, conn)
		c.Send("\r\na ID (\"x-originating-ip\" \"192.0.2.7\" \"name\" {12+}\r\n\r\nb DELETE x)\r\nb LOGIN alice pass\r\n")
		for !strings.HasPrefix(c.Read(), "b OK") {
			continue
		}
		if got := r.Sessions()[version].Client; got != conn.LocalAddr().String() {
			t.Errorf("the client is taken for %s", got)
		}
	}
	expectAbsent(t, "what home was sent", r.home.Received(), "192.0.2.7", "DELETE")
	if !strings.Contains(r.home.Received(), `"x-originating-ip" "127.0.0.1"`) {
		t.Errorf("home was sent %q", r.home.Received())
	}
}

// A faultyConn stands in for a bug in the proxy, since it runs in the session's goroutine.
type faultyConn struct {
	net.Conn
	broken bool
}

func (c *faultyConn) Write(p []byte) (int, error) {
	if c.broken = c.broken || bytes.Contains(p, []byte("boom")); c.broken {
		panic("a bug")
	}
	return c.Conn.Write(p)
}

func TestAPanicEndsOneSession(t *testing.T) {
	t.Parallel()
	// The later panics come while the session is being ended.
	r := start(t, setup{panics: 3, limits: "connections_per_user: 2", wrap: func(conn net.Conn) net.Conn { return &faultyConn{Conn: conn} }})
	bystander, victim := r.selected(t), r.selected(t)
	victim.Send("boom NOOP\r\n")
	expectEnd(t, victim, "")
	bystander.OK("FETCH 1 FLAGS")
	lab.WaitUntil(t, "its place to be free", func() bool { return len(r.Sessions()) == 1 })
	r.login(t)
	if r.logs.FilterMessage("panic in a session").Len() == 0 {
		t.Error("the panic was not logged")
	}
}

// tlsPair borrows the standard library's certificate for tests.
func tlsPair() (server, client *tls.Config) {
	donor := httptest.NewTLSServer(nil)
	defer donor.Close()
	client = &tls.Config{RootCAs: x509.NewCertPool(), ServerName: "127.0.0.1"}
	client.RootCAs.AddCert(donor.Certificate())
	return &tls.Config{Certificates: donor.TLS.Certificates}, client
}
