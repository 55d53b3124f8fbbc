package check

import (
	"errors"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/metrics"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestAConnectionLimitIsNoWrongPasswordAndNoOutage(t *testing.T) {
	t.Parallel()
	for name, s := range map[string]*lab.Server{
		"Dovecot": lab.StartDovecot(t, lab.DovecotOptions{Extra: "mail_max_userip_connections = 1"}),
		"Cyrus":   lab.StartCyrus(t, lab.CyrusOptions{Extra: "maxlogins_per_user: 1"}),
	} {
		b := &routing.Backend{Name: name, Address: s.Addr, TLS: routing.TLSNone}
		registry := backend.NewRegistry(metrics.New(prometheus.NewRegistry()), func(_ string, failure error) { t.Errorf("%s went down: %v", name, failure) })
		logIn := func(l backend.Login) error {
			c, err := registry.Dial(t.Context(), b, backend.ToolOptions(""), backend.Origin{})
			rig.NoError(t, err)
			defer c.Close()
			_, err = c.Login(l)
			return err
		}
		first := s.Login(t, "alice")
		first.OK("SELECT INBOX")
		own, master := backend.Login{User: "alice", Secret: lab.Password}, backend.Login{User: "alice", Actor: lab.Master, Secret: lab.MasterPassword}
		for _, l := range []backend.Login{own, master, own} {
			if err := logIn(l); !errors.As(err, new(*backend.LimitError)) {
				t.Errorf("%s: a second login gives %v, want a limit", name, err)
			}
		}
		first.OK("LOGOUT")
		lab.WaitUntil(t, "the limit to pass", func() bool { return logIn(own) == nil })
	}
}
