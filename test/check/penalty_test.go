package check

import (
	"net"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

const (
	singleClient = "...warn backend mail1: it takes the proxy for a single client...login_trusted_networks = 127.0.0.1"
	separate     = "...ok backend mail1: one client's wrong password delays no other"
)

// penalized returns the addresses whose next login Dovecot would hold up.
func penalized(t *testing.T, s *lab.Server) (addresses []string) {
	t.Helper()
	for line := range strings.Lines(lab.Run(t, s.Tool("doveadm", "penalty"))) {
		if fields := strings.Fields(line); len(fields) > 1 && net.ParseIP(fields[0]) != nil && fields[1] != "0" {
			addresses = append(addresses, fields[0])
		}
	}
	return addresses
}

// guessFrom sends one wrong password through a proxy, from another loopback address.
func guessFrom(t *testing.T, source string, proxy *lab.Proxy) {
	t.Helper()
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(source)}}
	conn, err := dialer.DialContext(t.Context(), "tcp", proxy.Addr)
	rig.NoError(t, err)
	c := lab.NewClient(t, conn)
	if reply := c.Do("LOGIN alice wrong"); reply.Status != "NO" {
		t.Fatalf("a wrong password gives %s", reply)
	}
}

func TestCheckPrintsTheCureForASharedPenalty(t *testing.T) {
	t.Parallel()
	stock := lab.StartDovecot(t, lab.DovecotOptions{Stock: true})
	report := rig.NewOperator(t, oneBackend(stock.Entry("forward: none"))).Expect("check", 0, singleClient+" in the backend's entry: forward: id")
	if strings.Contains(stock.Log(), "auth failed") {
		t.Error("check sent a wrong password, although the entry alone shows the fault")
	}
	guessFrom(t, "127.0.0.9", lab.StartProxy(t, oneBackend(stock.Entry())))
	if got := penalized(t, stock); len(got) != 1 || got[0] != "127.0.0.1" {
		t.Errorf("without the cure Dovecot holds up %v, want the proxy", got)
	}

	cured := lab.StartDovecot(t, lab.DovecotOptions{Stock: true, Extra: printedSettings(t, report, "in dovecot.conf")})
	cluster := oneBackend(cured.Entry(strings.TrimSpace(printedSettings(t, report, "in the backend's entry"))))
	guessFrom(t, "127.0.0.9", lab.StartProxy(t, cluster))
	if got := penalized(t, cured); len(got) != 1 || got[0] != "127.0.0.9" {
		t.Errorf("with the cure Dovecot holds up %v, want only the guesser", got)
	}
	rig.NewOperator(t, cluster).Expect("check", 0, separate)
	for _, address := range penalized(t, cured) {
		if address == "127.0.0.1" {
			t.Error("check has left a penalty on the proxy")
		}
	}
}

func TestCheckLiftsThePenaltyThatItCauses(t *testing.T) {
	t.Parallel()
	stock := lab.StartDovecot(t, lab.DovecotOptions{Stock: true})
	rig.NewOperator(t, oneBackend(stock.Entry("forward: id", "master: cluster"))).Expect("check --user bob", 0, singleClient+" ok ...")
	if got := penalized(t, stock); got != nil {
		t.Errorf("check has left a penalty on %v", got)
	}
}

func TestCheckSendsNoWrongPasswordWhereControlCanTell(t *testing.T) {
	t.Parallel()
	for extra, want := range map[string]string{"": singleClient, "login_trusted_networks = 127.0.0.1": separate} {
		s := lab.StartDovecot(t, lab.DovecotOptions{Stock: true, Control: true, Extra: extra})
		rig.NewOperator(t, oneBackend(s.Entry("forward: id", "master: cluster", s.Control()))).Expect("check --user bob", 0, want+" ok ...")
		if got := penalized(t, s); got != nil {
			t.Errorf("check has left a penalty on %v", got)
		}
	}
}
