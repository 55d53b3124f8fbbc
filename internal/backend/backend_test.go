package backend_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/metrics"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/memcluster"
)

func entry(address string) *routing.Backend {
	return &routing.Backend{Name: "mail", Address: address, TLS: routing.TLSNone}
}

func dial(t *testing.T, address string) *backend.Conn {
	t.Helper()
	c, err := backend.Dial(t.Context(), entry(address), backend.ToolOptions(""))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.Close)
	return c
}

func answering(t *testing.T, command string, lines ...string) *lab.Fake {
	return lab.StartFake(t, lab.Script{On: map[string]lab.Handler{command: lab.Respond(lines...)}})
}

var alice = backend.Login{User: "alice", Secret: memcluster.Password}

func TestARefusedCommandLeavesTheConnectionInUse(t *testing.T) {
	cluster := memcluster.Start(t)
	cluster.Fill("one", "Work", "a", "b")
	c := dial(t, cluster.Address("one"))
	if _, err := c.Login(alice); err != nil {
		t.Fatal(err)
	}
	if _, err := c.Select("Missing", true); !errors.As(err, new(wire.Status)) {
		t.Errorf("a missing mailbox: %v", err)
	}
	if status, err := c.Status("Work", "MESSAGES"); err != nil || status["MESSAGES"] != 2 {
		t.Errorf("got %v, %v", status, err)
	}
}

func TestOnlyAWrongPasswordLooksLikeOne(t *testing.T) {
	for reply, expected := range map[string]string{
		"NO [AUTHENTICATIONFAILED] No": "password", "NO Login failed": "password",
		"NO [EXPIRED] Renew it": "account", "NO [CONTACTADMIN] Suspended": "account",
		"NO [LIMIT] Too many": "limit", "NO [UNAVAILABLE] Later": "failure",
	} {
		_, err := dial(t, answering(t, "AUTHENTICATE", "$tag "+reply).Addr).Login(alice)
		got := "failure"
		if refusal, ok := errors.AsType[*backend.Refusal](err); ok && refusal.Account {
			got = "account"
		} else if ok {
			got = "password"
		} else if errors.As(err, new(*backend.LimitError)) {
			got = "limit"
		}
		if err == nil || got != expected {
			t.Errorf("%s: %s (%v), expected %s", reply, got, err, expected)
		}
	}
}

func TestAServerThatIgnoresWhomAMasterActsForIsRefused(t *testing.T) {
	_, err := dial(t, lab.StartFake(t, lab.Script{}).Addr).Login(backend.Login{User: "alice", Actor: "proxy", Secret: "secret"})
	if !errors.Is(err, backend.ErrMasterIgnored) {
		t.Errorf("got %v", err)
	}
}

func TestAConnectionThatHasFailedSendsNothingMore(t *testing.T) {
	for reply, expected := range map[string]error{"other OK done": backend.ErrUnexpectedTag, "+ go on": backend.ErrUnannouncedLiteral} {
		fake := answering(t, "NOOP", reply)
		c := dial(t, fake.Addr)
		if _, err := c.Do(wire.Command("NOOP")); !errors.Is(err, expected) {
			t.Errorf("%s: %v", reply, err)
		}
		if _, err := c.Do(wire.Command("EXPUNGE")); !errors.Is(err, expected) || strings.Contains(fake.Received(), "EXPUNGE") {
			t.Errorf("after %s: %v", reply, err)
		}
	}
}

func TestABackendIsDownAfterTwoFailuresInARow(t *testing.T) {
	cluster := memcluster.Start(t)
	table, changes := cluster.Table(), 0
	registry := backend.NewRegistry(metrics.New(prometheus.NewRegistry()), func(string, error) { changes++ })
	registry.Follow(table)
	cluster.Stop("two")
	for _, up := range []bool{true, false} {
		registry.Check(t.Context(), table.Backends(), backend.ToolOptions(""))
		if !registry.Up(table.Backend("one")) || registry.Up(table.Backend("two")) != up {
			t.Errorf("got %+v, expected up to be %v", registry.Report(table.Backend("two")), up)
		}
	}
	if changes != 1 {
		t.Errorf("%d changes were told", changes)
	}
}
