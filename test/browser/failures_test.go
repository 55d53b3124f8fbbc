package browser

import (
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func (b browser) signIn(p *lab.Proxy) {
	b.t.Helper()
	b.do(chromedp.Navigate("http://" + p.Admin + "/#token=" + rig.AdminToken))
}

func (b browser) expectTrue(script string) {
	b.t.Helper()
	if b.evaluate(script) != "true" {
		b.t.Errorf("expected true: %s", script)
	}
}

func TestMalformedTokenShowsSignInForm(t *testing.T) {
	t.Parallel()
	b, p := startBrowser(t), rig.StartProxyWithAPI(t, rig.OneDovecot(t))
	b.do(chromedp.Navigate("http://" + p.Admin + "/#token=100%"))
	b.await("notice", "the token is missing or wrong")
	b.await("sign-in", "Sign in ...")

	b.evaluate(`document.getElementById("notice").textContent = "", document.getElementById("token").value = "“` + rig.AdminToken + `”"`)
	b.do(chromedp.Click("#sign-in button"))
	b.await("notice", "the token is missing or wrong")
	b.do(chromedp.SendKeys("#token", rig.AdminToken+kb.Enter))
	b.await("state", "ready")
}

func TestStoppingProxyIsNotShownAsReady(t *testing.T) {
	t.Parallel()
	b, p := startBrowser(t), rig.StartProxyWithAPI(t, rig.OneDovecot(t))
	client := p.Login(t, lab.NewUser(t))
	client.Send("a APPEND INBOX {100}\r\n")
	client.Read()
	b.signIn(p)
	b.await("state", "ready")
	p.Signal(t, syscall.SIGTERM)
	b.await("state", "stopping")
	b.await("problems", "This proxy is stopping. ...")
	client.Close()
}

func TestFrozenProxyMarksDataAsStale(t *testing.T) {
	t.Parallel()
	lab.Slow(t)
	b, p := startBrowser(t), rig.StartProxyWithAPI(t, rig.OneDovecot(t))
	b.signIn(p)
	b.await("state", "ready")
	p.Signal(t, syscall.SIGSTOP)
	b.await("stale", "The data below is stale: last updated ... s ago.")
	b.await("state", "waiting for an answer")
	p.Signal(t, syscall.SIGCONT)
	b.await("state", "ready")
	b.await("stale", "")
}

func TestExplanationAndRoutesFollowTable(t *testing.T) {
	t.Parallel()
	lab.Slow(t)
	b, consul := startBrowser(t), lab.StartConsul(t, lab.ConsulOptions{})
	c := rig.NewLiveCluster(t, consul, map[string]string{"old": lab.Shared(t, lab.Dovecot1).Addr, "dead": lab.FreeAddr(t)})
	c.Put("routes/user/bob", "old")
	b.signIn(rig.StartProxyWithAPI(t, "limits: {health_interval: 100ms}\n"+c.Section(consul.Addr, "first")))
	b.await("problems", "dead is down: ... Nobody: no route uses it. ...")
	b.do(chromedp.SendKeys("#locate-user", "alice"+kb.Enter))
	b.await("location", "Mailbox user/alice Route default Mode auto Backend old up ...")

	c.Put("routes/user/alice", "dead")
	b.await("location", "Mailbox user/alice Route user/alice Mode auto Backend dead down ...")
	b.await("problems", "dead is down: ... 1 user: alice. Show routes")
	b.do(chromedp.SendKeys("#route-filter", "Bob"))
	b.await("routes", "user bob old")
	b.do(chromedp.Click("#problems button"))
	b.await("routes", "user alice dead")
}

func TestSessionsArePagedOnPhone(t *testing.T) {
	t.Parallel()
	b, p, user := startBrowser(t), rig.StartProxyWithAPI(t, rig.OneDovecot(t)), lab.NewUser(t)
	for range 105 {
		lab.Dial(t, p.Addr)
	}
	p.Login(t, user)
	b.do(chromedp.EmulateViewport(375, 700))
	b.signIn(p)
	b.await("session-count", "100 of 106")
	b.do(chromedp.Click("#next-page"))
	b.await("session-count", "6 of 106")
	b.await("sessions", "..."+user+" ...")
	b.expectTrue(`[...document.querySelectorAll("#sessions .text, #sessions button")].map(e => e.getBoundingClientRect()).every(r => r.left >= 0 && r.right <= 375)`)
	b.do(chromedp.Click("#previous-page"))
	b.await("session-count", "100 of 106")
}

func TestSessionsOfAllProxiesBehindReverseProxy(t *testing.T) {
	t.Parallel()
	lab.Slow(t)
	b, consul := startBrowser(t), lab.StartConsul(t, lab.ConsulOptions{})
	c := rig.NewLiveCluster(t, consul, map[string]string{"old": lab.Shared(t, lab.Dovecot1).Addr})
	first, second := rig.StartProxyWithAPI(t, c.Section(consul.Addr, "first")), rig.StartProxyWithAPI(t, c.Section(consul.Addr, "second"))
	client := second.Login(t, c.User)
	var isFailing atomic.Bool
	forwarder := http.StripPrefix("/mail", httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: first.Admin}))
	reverseProxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if isFailing.Load() {
			http.Error(w, "<h1>Bad Gateway</h1>", http.StatusBadGateway)
		} else {
			forwarder.ServeHTTP(w, r)
		}
	}))
	defer reverseProxy.Close()
	defer reverseProxy.CloseClientConnections()

	b.do(chromedp.Navigate(reverseProxy.URL + "/mail/#token=" + rig.AdminToken))
	b.await("sessions", c.User+" on second ...")
	b.do(chromedp.Click("#sessions button[value=trace]"))
	b.await("trace", "...the trace has begun (proxy second ...")
	client.Create("Traced")
	b.await("trace", "...client > proxy: ...Traced...")
	b.do(chromedp.Click("#close-trace"))

	isFailing.Store(true)
	b.do(chromedp.Click("#sessions button[value=kick]"))
	b.await("notice", "The proxy does not answer (HTTP 502).")
	b.await("stale", "The data below is stale: ...")
	b.expectTrue(`getComputedStyle(document.querySelector("main")).filter === "grayscale(1)"`)
	isFailing.Store(false)
	c.Put("proxies/third/host-1", "{}")
	b.await("session-errors", "Sessions are missing: proxy third ...")
	b.await("state", "ready")
	b.await("sessions", c.User+" ... Kick failed: The proxy does not answer (HTTP 502).")
	client.OK("NOOP")

	b.do(chromedp.Click("#sessions button[value=kick]"))
	b.await("session-count", "0")
	b.await("sessions", c.User+" ... Ended")
	if rest := client.ReadToEnd(); !lab.Match("* BYE ...", rest) {
		t.Errorf("the session ended with %q, expected BYE", rest)
	}
}
