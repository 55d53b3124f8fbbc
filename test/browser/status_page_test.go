package browser

import (
	"context"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/chromedp/cdproto/page"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// A browser is one tab of Chromium. It agrees to every question, and fails its
// test on an exception or a breach of the Content-Security-Policy.
type browser struct {
	t   *testing.T
	ctx context.Context
}

func startBrowser(t *testing.T) browser {
	t.Helper()
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(lab.RequireProgram(t, "chromium")), chromedp.DisableGPU,
		chromedp.Flag("disable-component-update", true), chromedp.Flag("disable-quic", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))
	if os.Geteuid() == 0 {
		options = append(options, chromedp.NoSandbox)
	}
	ctx, stopWaiting := context.WithTimeout(context.Background(), 3*lab.Timeout)
	ctx, stopChromium := chromedp.NewExecAllocator(ctx, options...)
	ctx, closeTab := chromedp.NewContext(ctx)
	var listeners sync.WaitGroup
	t.Cleanup(func() {
		closeTab()
		stopChromium()
		stopWaiting()
		listeners.Wait()
	})

	messages, dialogs := chromedp.Console(ctx), chromedp.Events(ctx, page.JavascriptDialogOpening)
	listeners.Go(func() {
		for message, err := range messages {
			if err == nil && (message.IsException() || message.Source == "security") {
				t.Errorf("the browser reports: %s", message)
			}
		}
	})
	listeners.Go(func() {
		for _, err := range dialogs {
			if err == nil {
				_, _ = chromedp.Call(ctx, page.HandleJavaScriptDialog, page.HandleJavaScriptDialogParams{Accept: true})
			}
		}
	})
	return browser{t, ctx}
}

func (b browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	if err := chromedp.Do(b.ctx, steps...); err != nil {
		b.t.Fatal(err)
	}
}

func (b browser) evaluate(script string) string {
	b.t.Helper()
	result, err := chromedp.Run(b.ctx, chromedp.Evaluate[string]("String("+script+")"))
	if err != nil {
		b.t.Fatal(err)
	}
	return result
}

// await waits until what a person sees of an element, with its spaces squeezed, matches a pattern.
func (b browser) await(id, pattern string) {
	b.t.Helper()
	var seen string
	defer func() {
		if b.t.Failed() {
			b.t.Logf("#%s shows %q", id, seen)
		}
	}()
	lab.WaitUntil(b.t, pattern, func() bool {
		var err error
		seen, err = chromedp.Run(b.ctx, chromedp.Evaluate[string](`String([document.getElementById("`+id+`")].map(e => e?.checkVisibility() ? e.innerText : ""))`))
		if err != nil && strings.Contains(err.Error(), "navigated") { // The page is being reloaded, and shows nothing yet.
			return false
		} else if err != nil {
			b.t.Fatal(err)
		}
		return lab.Match(pattern, strings.Join(strings.Fields(seen), " "))
	})
}

func TestStatusPage(t *testing.T) {
	t.Parallel()
	const markup = "<img src=x onerror=alert(1)>"
	b, ann, bob := startBrowser(t), lab.NewUser(t), lab.NewUser(t)
	cluster := rig.NewSingleBackendCluster(lab.Shared(t, lab.Dovecot1))
	cluster.Backends["dead"] = lab.Entry(lab.FreeAddr(t))
	cluster.Routes["user/"+ann+"/Old"], cluster.Routes["user/"+ann+"/"+markup] = "dead", "mail1"
	p := rig.StartProxyWithAPI(t, "limits: {health_interval: 100ms}\n"+cluster.YAML())
	annSession, bobSession := p.Login(t, ann), p.Login(t, bob)
	annSession.Create(markup)
	annSession.OK("SELECT " + lab.Quote(markup))

	b.do(chromedp.Navigate("http://"+p.Admin), chromedp.SendKeys("#token", "wrong"+kb.Enter))
	b.await("notice", "the token is missing or wrong")
	b.do(chromedp.SendKeys("#token", rig.AdminToken+kb.Enter))
	b.await("state", "1 problem")
	b.await("problems", "dead is down: ...refused ... s ago Mailboxes: user/"+ann+"/Old. Show routes")
	b.await("figure-sessions", "Sessions 2")
	b.await("backends", "dead ... down for ... 0 0 – ...refused mail1 ... up 0+ 2 ... ms...")
	b.await("routes", "default mail1 user "+ann+" "+markup+" mail1 Old dead")
	b.await("sessions", "..."+ann+" ..."+markup+" mail1 ...")

	b.do(chromedp.SendKeys("#locate-user", ann), chromedp.SendKeys("#locate-mailbox", "Old/"+markup+kb.Enter))
	b.await("location", "Mailbox user/"+ann+"/Old/"+markup+" Route user/"+ann+"/Old Mode auto Backend dead down The nearest route above it ...")
	b.do(chromedp.SendKeys("#locate-user", "@@"+kb.Enter))
	b.await("location", "...is not a name that can log in")
	if images := b.evaluate(`document.querySelectorAll("main img").length`); images != "0" {
		t.Errorf("users' text became %s images", images)
	}
	if outcome := b.evaluate(`performance.getEntriesByType("resource").every(r => r.name.startsWith(location.origin))`); outcome != "true" {
		t.Error("the page loaded something from elsewhere")
	}

	b.do(chromedp.SendKeys("#route-filter", "user/"+ann+"/O"))
	b.await("routes", "user "+ann+" Old dead")
	b.do(chromedp.SendKeys("#session-filter", bob))
	b.await("session-count", "1")
	b.do(chromedp.Click("#sessions button"))
	if rest := bobSession.ReadToEnd(); !strings.HasPrefix(rest, "* BYE ") {
		t.Errorf("the session ended with %q, expected BYE", rest)
	}
	annSession.OK("NOOP")
	b.await("sessions", bob+" ... Ended")

	b.do(chromedp.Click("#sign-out"))
	b.await("sign-in", "Sign in ...")
	b.evaluate(`location.hash = "token=` + rig.AdminToken + `"`)
	b.await("state", "1 problem")
	if address := b.evaluate("location.href"); strings.Contains(address, rig.AdminToken) {
		t.Errorf("the token stays in the address: %s", address)
	}
	p.Stop(t)
	b.await("state", "not answering")
}

func TestStatusPageShowsTheClusterAndItsMigrations(t *testing.T) {
	t.Parallel()
	b, consul, server := startBrowser(t), lab.StartConsul(t, lab.ConsulOptions{}), lab.Shared(t, lab.Dovecot1)
	c := rig.NewLiveCluster(t, consul, map[string]string{"old": server.Addr, "new": lab.Shared(t, lab.Dovecot2).Addr})
	p := rig.StartProxyWithAPI(t, c.Section(consul.Addr, "first"))
	c.StartProxy("second")
	b.do(chromedp.Navigate("http://" + p.Admin + "/#token=" + rig.AdminToken))
	b.await("state", "ready")
	b.await("consul", "Consul answers Table confirmed ... ago...")
	b.await("proxies", "first registered ... second registered ...")

	stuck, eightBit := lab.NewUser(t), lab.NewMessage("Grüße")
	c.Put("backends/new", lab.Shared(t, lab.CyrusAlt).Entry("master: cluster"))
	server.Login(t, stuck).Append("INBOX", eightBit)
	server.Login(t, c.User).Append("INBOX", lab.NewMessage("plain"))
	c.Expect("migrate --from old --to new --users "+lab.WriteFile(t, c.Dir, "users", c.User+"\n"+stuck), 1, "...")
	b.await("migrations", "old → new stopped 1 of 2 moved · 1 failed ... user/"+stuck+" ...has altered the bytes...")
	b.await("problems", "The migration from old has failures. 1 user still there.")
	for _, width := range []int64{1400, 375} {
		b.do(chromedp.EmulateViewport(width, 900))
		if b.evaluate("document.documentElement.scrollWidth <= innerWidth") != "true" {
			t.Errorf("at %d pixels the page is wider than the window", width)
		}
	}

	consul.Kill()
	b.await("consul", "Consul does not answer ...")
	b.await("problems", "Consul has not confirmed the table. ...")
}
