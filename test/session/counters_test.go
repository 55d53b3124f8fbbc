package session

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestMetricsCountWhatASessionDid(t *testing.T) {
	t.Parallel()
	u, message := rig.NewSplitUser(t), rig.NewEdgeCaseMessage("counted")
	u.Cluster.Backends["shared"] = u.Shared.Entry("public: mail3.example.org")
	u.Cluster.Routes[u.TeamRoute] = "{backends: [shared], mode: refer}"
	u.Archive.Relay.Refuse(true)
	proxy, c := u.Start(t)
	c.Append("INBOX", message)
	c.ExpectMessages("INBOX", message)
	c.Do("SELECT " + lab.Quote(u.Team))
	c.Do("SELECT Archive")
	c.Do("FROBNICATE")
	c.OK("SELECT INBOX")
	stranger := lab.Dial(t, proxy.Addr)
	stranger.Do("LOGIN " + u.Name + " wrong")

	size := float64(len(message.Body))
	for _, want := range []struct {
		name, labels string
		least, most  float64
	}{
		{"sessions", "", 2, 2},
		{"logins_total", `result="ok"`, 1, 1},
		{"logins_total", `result="failed"`, 1, 1},
		{"commands_total", `command="SELECT" result="ok"`, 1, 1},
		{"commands_total", `command="SELECT" result="no"`, 2, 2},
		{"commands_total", `command="FETCH" result="ok"`, 1, 1},
		{"commands_total", `result="bad"`, 1, 1},
		{"command_duration_seconds_count", `command="APPEND"`, 1, 1},
		{"referrals_total", `backend="shared"`, 1, 1},
		{"client_bytes_total", `direction="in"`, size, size + 1000},
		{"client_bytes_total", `direction="out"`, size, size + 5000},
		{"backend_bytes_total", `backend="home" direction="out"`, size, size + 1000},
		{"backend_errors_total", `backend="archive"`, 1, 100},
		{"backend_errors_total", `backend="home"`, 0, 0},
		{"table_routes", "", 3, 3},
	} {
		value := func() float64 { return proxy.Metric(t, "imapproxy_"+want.name, strings.Fields(want.labels)...) }
		lab.WaitUntil(t, want.name+" "+want.labels, func() bool { return value() >= want.least })
		if got := value(); got > want.most {
			t.Errorf("%s %s is %v, want at most %v", want.name, want.labels, got, want.most)
		}
	}
	_, page := proxy.Get(t, "/metrics")
	if strings.Contains(page, u.Name) || strings.Contains(page, "FROBNICATE") || !strings.Contains(page, "\nimapproxy_table_age_seconds ") {
		t.Errorf("a label holds a client's text, or the table has no age:\n%s", page)
	}

	c.OK("LOGOUT")
	stranger.Close()
	lab.WaitUntil(t, "no sessions", func() bool { return proxy.Metric(t, "imapproxy_sessions") == 0 })
}
