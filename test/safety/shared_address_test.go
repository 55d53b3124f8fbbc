package safety

import (
	"encoding/base64"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/pires/go-proxyproto"

	"github.com/imapproxy/imapproxy/proxy"
	"github.com/imapproxy/imapproxy/test/lab"
)

// verifyPassword is a handler of AUTHENTICATE that accepts only lab.Password.
func verifyPassword(c *lab.FakeConn) {
	if plain, _ := base64.StdEncoding.DecodeString(strings.TrimPrefix(c.Args, "PLAIN ")); strings.HasSuffix(string(plain), "\x00"+lab.Password) {
		c.Respond("$tag OK done")
	} else {
		refuse(c)
	}
}

const barred = "NO [UNAVAILABLE] Too many failed logins..."

func TestFailuresForOneAccountDoNotBarItsAddress(t *testing.T) {
	t.Parallel()
	r := start(t, setup{home: on("AUTHENTICATE", verifyPassword), listener: behindBalancer})
	var clients []*lab.Client
	for range 250 {
		clients = append(clients, r.dialAs(t, "192.0.2.1"))
	}
	for _, c := range clients {
		c.Send("a LOGIN alice wrong\r\n")
	}
	for _, c := range clients {
		c.Run("S: a NO ...")
	}
	expectReply(t, r.dialAs(t, "192.0.2.1"), "LOGIN ALICE pass", barred)
	r.dialAs(t, "192.0.2.1").Login("bob", lab.Password)
	r.dialAs(t, "192.0.2.2").Login("alice", lab.Password)
	if count := strings.Count(r.log(), "limit reached map[limit:failed_logins_per_account network:192.0.2.1/32]"); count == 0 || count > 10 {
		t.Errorf("%d refusals were logged, expected 1 to 10", count)
	}

	for i := range 180 {
		expectReply(t, r.dialAs(t, "192.0.2.1"), fmt.Sprintf("LOGIN user%d wrong", i), "NO ...")
	}
	expectReply(t, r.dialAs(t, "192.0.2.1"), "LOGIN bob pass", barred)
}

func TestOnlyTrustedClientReportsAddress(t *testing.T) {
	t.Parallel()
	listener := behindBalancer
	listener.TrustedClients = []netip.Prefix{netip.MustParsePrefix("192.0.2.1/32")}
	r := start(t, setup{
		home: on("AUTHENTICATE", verifyPassword), homeKeys: "tls: none, forward: id", listener: listener,
		limits: "failed_logins_per_address: 1, connections_per_address: 2",
	})
	dialFor := func(peer, reported string) *lab.Client {
		c := r.dialAs(t, peer)
		c.OK(`ID ("name" "Roundcube" "version" "1.6.5" "x-originating-ip" "` + reported + `")`)
		return c
	}
	expectReply(t, dialFor("192.0.2.1", "198.51.100.1"), "LOGIN alice wrong", failed)
	expectReply(t, dialFor("192.0.2.1", "198.51.100.1"), "LOGIN bob pass", barred)
	r.dialAs(t, "192.0.2.1").Run(`C: a ID ("x-originating-ip" "198.51.100.1")` + "\nS: * BYE [UNAVAILABLE] Too many connections...")
	c := dialFor("192.0.2.1", "198.51.100.2")
	c.Login("bob", lab.Password)
	if log := r.log(); !strings.Contains(log, "login map[backend:home client:198.51.100.2:0") || !strings.Contains(r.home.Received(), `"x-originating-ip" "198.51.100.2"`) {
		t.Errorf("the reported address is not in both the log and the backend's input:\n%s\n%s", log, r.home.Received())
	}
	expectReply(t, r.dialAs(t, "192.0.2.1"), `ID ("x-originating-ip" "unknown")`, "BAD x-originating-ip is not an IP address")

	c.OK(`ID ("x-originating-ip" "198.51.100.3")`) // After the login.
	c.OK("NOOP")
	dialFor("192.0.2.9", "198.51.100.3").Login("carol", lab.Password)
	expectAbsent(t, "the log and the backend's input", r.log()+r.home.Received(), "198.51.100.3")
}

func TestReportedAddressDoesNotAllowCleartext(t *testing.T) {
	t.Parallel()
	r := start(t, setup{listener: proxy.Listener{ProxyFrom: behindBalancer.ProxyFrom, TrustedClients: []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")}}})
	for _, test := range [][3]string{{"192.0.2.1", "127.0.0.1", "NO [PRIVACYREQUIRED] ..."}, {"127.0.0.1", "192.0.2.1", "OK ..."}} {
		c := r.dialAs(t, test[0])
		c.OK(`ID ("x-originating-ip" "` + test[1] + `")`)
		expectReply(t, c, "LOGIN alice pass", test[2])
	}
}

func TestSSLTLVAllowsPassword(t *testing.T) {
	t.Parallel()
	r := start(t, setup{listener: proxy.Listener{ProxyFrom: behindBalancer.ProxyFrom}})
	expectReply(t, r.dialAs(t, "192.0.2.1"), "LOGIN alice pass", "NO [PRIVACYREQUIRED] ...")
	for flags, expected := range []string{"NO [PRIVACYREQUIRED] ...", "OK ..."} {
		header := proxyHeader(2, "192.0.2.1")
		noError(t, header.SetTLVs([]proxyproto.TLV{{Type: proxyproto.PP2_TYPE_SSL, Value: []byte{byte(flags), 0, 0, 0, 1}}}))
		expectReply(t, lab.NewClient(t, r.connectWith(t, header)), "LOGIN alice pass", expected)
	}
}
