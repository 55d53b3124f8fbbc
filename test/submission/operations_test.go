package submission

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestSendingContinuesThroughAMove(t *testing.T) {
	t.Parallel()
	source, destination := lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.Dovecot2)
	oldServer, newServer := startFakeServer(t, "", nil), startFakeServer(t, "", nil)
	cluster := rig.NewLiveCluster(t, lab.SharedConsul(t), map[string]string{"old": source.Addr, "new": destination.Addr})
	cluster.Expect("backend set old --submission "+oldServer.address, 0, "Changed...")
	cluster.Expect("backend set new --submission "+newServer.address+" --submission-tls none", 0, "Changed...")
	p := cluster.StartProxy("one", listenSection)

	unfinished := logIn(t, p, cluster.User)
	beginMessage(unfinished)
	_, finishMove := cluster.PauseMove()
	cluster.AwaitConfirmed(1)
	sendMessage(t, logIn(t, p, cluster.User), "during\r\n", "250 ...")
	finishMove(0)
	p.Login(t, cluster.User) // This waits until the proxy has the table that ends the hold.

	expectReply(t, unfinished, "across\r\n.", "250 ...")
	expectReply(t, unfinished, "NOOP", "250 ...")
	sendMessage(t, logIn(t, p, cluster.User), "after\r\n", "250 ...")
	expectStrings(t, oldServer.getMessages(), "during\r\n", "across\r\n")
	expectStrings(t, newServer.getMessages(), "after\r\n")
}

func TestLoginFailsOverToTheNextBackend(t *testing.T) {
	t.Parallel()
	cluster := newCluster(t, map[string]string{"first": lab.FreeAddr(t), "second": startFakeServer(t, "", nil).address})
	cluster.Routes["default"] = "[first, second]"
	sendMessage(t, logIn(t, lab.StartProxy(t, cluster.YAML()+listenSection), "alice"), "text\r\n", "250 ...")
}

func TestSessionIsListedAndKicked(t *testing.T) {
	t.Parallel()
	p := startProxy(t, map[string]string{"alice": startFakeServer(t, "", nil).address})
	c := logIn(t, p, "alice")
	type session struct {
		ID       string `json:"id"`
		User     string `json:"user"`
		Home     string `json:"home"`
		Protocol string `json:"protocol"`
	}
	sessions := rig.GetAPI[struct {
		Sessions []session `json:"sessions"`
	}](t, p, "sessions?user=alice").Sessions
	if len(sessions) != 1 || sessions[0] != (session{sessions[0].ID, "alice", "alice", "submission"}) {
		t.Fatalf("the sessions are %+v", sessions)
	}
	for _, name := range []string{"imapproxy_protocol_sessions", "imapproxy_endpoint_up"} {
		if value := p.Metric(t, name, `protocol="submission"`); value != 1 {
			t.Errorf("%s is %v, expected 1", name, value)
		}
	}
	rig.CallAPI(t, p, http.MethodDelete, "sessions/"+sessions[0].ID, "Bearer "+rig.AdminToken)
	c.Run("S: 421 ...")
}

func TestCheckTriesSubmissionAddresses(t *testing.T) {
	t.Parallel()
	shared := fmt.Sprintf("submission: {address: %q}", startFakeServer(t, "AUTH PLAIN", nil).address)
	first, second := lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.Dovecot2)
	cluster := lab.Cluster{Routes: map[string]string{"default": "a"}, Backends: map[string]string{
		"a": first.Entry("master: cluster", shared), "b": second.Entry("master: cluster", "forward: id", shared),
	}}
	rig.NewOperator(t, cluster.YAML()).Expect("check", 0, "...ok backend a submission: ... backend b submission: it does not offer XCLIENT ...")

	cluster.Backends = map[string]string{"a": first.Entry(fmt.Sprintf("submission: {address: %q}", startFakeServer(t, "PIPELINING", nil).address))}
	rig.NewOperator(t, cluster.YAML()).Expect("check", 1, "...FAIL backend a submission: it accepts no password ...")
}
