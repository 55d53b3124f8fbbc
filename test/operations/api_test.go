package operations

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// The API's replies, declared again so that a renamed field fails a test.
type (
	apiStatus struct {
		PID, Routes, Sessions, Commands int
		Ready                           bool
		BytesIn                         int `json:"bytes_in"`
		BytesOut                        int `json:"bytes_out"`
	}
	apiSession struct {
		ID, User, Client, Home, Selected string
		Backends                         []string
		TLS                              bool
	}
	apiSessions struct {
		Sessions []apiSession
		Total    int
		Next     string
	}
	apiBackends struct {
		Backends []struct {
			Name, Address, State, Error string
			Connections                 int
		}
	}
	apiRoute struct {
		Name, Mode string
		Backends   []string
	}
	apiRoutes struct {
		Routes []apiRoute
		Total  int
		Next   string
	}
	apiLocation struct {
		apiBackends
		Name, Why string
		Route     apiRoute
		DeliverTo string `json:"deliver_to"`
	}
)

func expectAPIRefusal(t *testing.T, p *lab.Proxy, method, path string, want int, says string) {
	t.Helper()
	status, body := rig.CallAPI(t, p, method, path, "Bearer "+rig.AdminToken)
	if status != want || !strings.Contains(rig.FromJSON[map[string]string](t, body)["error"], says) {
		t.Errorf("%s %s: %d %s, want %d and %q", method, path, status, body, want, says)
	}
}

func TestAPINeedsItsToken(t *testing.T) {
	t.Parallel()
	guarded, closed, user := rig.StartProxyWithAPI(t, rig.OneDovecot(t)), lab.StartProxy(t, rig.OneDovecot(t)), lab.NewUser(t)
	c := guarded.Login(t, user)

	for _, request := range []string{"GET status", "GET sessions", "GET backends", "GET routes", "GET locate?user=a", "GET absent", "DELETE sessions?user=" + user} {
		method, path, _ := strings.Cut(request, " ")
		for _, authorization := range []string{"", "Bearer ", "Bearer " + rig.AdminToken[1:], "Bearer " + rig.AdminToken + "x", "Basic " + rig.AdminToken, rig.AdminToken} {
			if status, _ := rig.CallAPI(t, guarded, method, path, authorization); status != http.StatusUnauthorized {
				t.Errorf("%s with %q: %d, want 401", request, authorization, status)
			}
			if status, body := rig.CallAPI(t, closed, method, path, authorization); status != http.StatusForbidden || !strings.Contains(body, "token_file") {
				t.Errorf("%s with %q, and no token configured: %d %s, want 403", request, authorization, status, body)
			}
		}
	}
	c.OK("SELECT INBOX")
	for _, path := range []string{"/", "/metrics", "/healthz", "/readyz"} {
		if status, body := guarded.Get(t, path); status != http.StatusOK || strings.Contains(body, user) {
			t.Errorf("GET %s: %d, want 200 and no user's name", path, status)
		}
	}
}

func TestAPIRefusesRequestsThatItWouldMisread(t *testing.T) {
	t.Parallel()
	p := rig.StartProxyWithAPI(t, rig.OneDovecot(t))
	c := p.Login(t, lab.NewUser(t))

	for request, says := range map[string]string{
		"DELETE sessions":                         "name a user or a backend",
		"DELETE sessions?user=":                   "name a user or a backend",
		"DELETE sessions?user=&backend=mail1":     "neither empty",
		"DELETE sessions?usr=alice&backend=mail1": `unknown parameter "usr"`,
		"DELETE sessions?user=%zz&backend=mail1":  "malformed",
		"GET sessions?user=a&user=b":              "more than once",
		"GET sessions?user=a@b@c":                 "more than one @",
		"GET routes?limit=1001":                   "from 1 to 1000",
		"GET routes?limit=0":                      "from 1 to 1000",
		"GET routes?after=nonsense":               "after:",
		"GET locate?mailbox=Sent":                 "name a user",
		"GET locate?user=a&mailbox=x/../y":        `"x/../y"`,
	} {
		method, path, _ := strings.Cut(request, " ")
		expectAPIRefusal(t, p, method, path, http.StatusBadRequest, says)
	}
	expectAPIRefusal(t, p, http.MethodPost, "sessions", http.StatusNotFound, "POST")
	expectAPIRefusal(t, p, http.MethodDelete, "sessions/absent", http.StatusNotFound, "no session")
	c.OK("NOOP")
}

func TestAPIPagesThroughRoutes(t *testing.T) {
	t.Parallel()
	cluster := rig.NewSingleBackendCluster(lab.Shared(t, lab.Dovecot1))
	want := []string{"default", "domain/example.org", "shared/a=2Fb", "shared/é & ü"}
	for i := range 250 {
		want = append(want, fmt.Sprintf("user/u%03d", i))
	}
	for _, name := range want {
		cluster.Routes[name] = "mail1"
	}
	p := rig.StartProxyWithAPI(t, cluster.YAML())

	var got []string
	for next := ""; len(got) == 0 || next != ""; {
		page := rig.GetAPI[apiRoutes](t, p, "routes?limit=3&after="+url.QueryEscape(next))
		for _, route := range page.Routes {
			got = append(got, route.Name)
		}
		next = page.Next
	}
	if !slices.Equal(got, want) {
		t.Errorf("the pages hold %q, want %q", got, want)
	}
	if page := rig.GetAPI[apiRoutes](t, p, "routes"); len(page.Routes) != 100 || page.Total != len(want) {
		t.Errorf("without a limit: %d of %d routes, want 100 of %d", len(page.Routes), page.Total, len(want))
	}
	if page := rig.GetAPI[apiRoutes](t, p, "routes?prefix=user/u24"); len(page.Routes) != 10 || page.Total != 10 || page.Next != "" {
		t.Errorf("with a prefix: %+v, want ten routes", page)
	}
}

func TestAPIExplainsWhereAMailboxLives(t *testing.T) {
	t.Parallel()
	entry := lab.Shared(t, lab.Dovecot1).Entry(`public: "mail.example.org"`)
	p := rig.StartProxyWithAPI(t, lab.Cluster{
		Settings: "{login: {default_domain: example.org}}",
		Backends: map[string]string{"a": entry, "b": entry, "c": entry},
		Routes: map[string]string{
			"default": "a", "domain/example.net": "b", "user/bob": "[c, a]", "user/alice/Entwürfe": "b",
			"shared/lists": "{backends: [c], mode: refer}",
		},
	}.YAML())

	for _, test := range []struct{ query, want, why string }{
		{"user=Alice@Example.org", "user/alice by default on a", "default applies"},
		{"user=carol@example.net", "user/carol@example.net by domain/example.net on b", "its domain"},
		{"user=bob&mailbox=inbox", "user/bob by user/bob on c a", "only c is writable"},
		{"user=alice&mailbox=Entwürfe/2019", "user/alice/Entwürfe/2019 by user/alice/Entwürfe on b", "nearest route above"},
		{"user=alice&mailbox=Other+Users/bob/Sent", "user/bob/Sent by user/bob on c a", "nearest route above"},
		{"user=alice&mailbox=Shared+Folders/lists", "shared/lists by shared/lists on c", "referral"},
	} {
		query, _ := url.ParseQuery(test.query)
		place := rig.GetAPI[apiLocation](t, p, "locate?"+query.Encode())
		got := fmt.Sprintf("%s by %s on", place.Name, place.Route.Name)
		for _, backend := range place.Backends {
			got += " " + backend.Name
		}
		if got != test.want || !strings.Contains(place.Why, test.why) {
			t.Errorf("%s: %s (%s), want %s (%s)", test.query, got, place.Why, test.want, test.why)
		}
	}
}

func TestAPINamesOnlyAWritableBackendForDelivery(t *testing.T) {
	t.Parallel()
	home := lab.Shared(t, lab.Dovecot1)
	p := rig.StartProxyWithAPI(t, "limits: {health_interval: 100ms}\n"+lab.Cluster{
		Backends: map[string]string{"up": home.Entry(), "leaving": home.Entry("drain: true"), "dead": lab.Entry(lab.FreeAddr(t))},
		Routes: map[string]string{
			"user/copy": "[dead, up]", "user/sole": "[leaving, up]",
			"user/replica": "{backends: [dead, up], replicated: true}", "user/pooled": "{pool: [dead, leaving, up]}",
		},
	}.YAML())
	lab.WaitUntil(t, "a failed health check", func() bool { return rig.GetAPI[apiBackends](t, p, "backends").Backends[0].State == "down" })

	for user, want := range map[string]string{"copy": "", "sole": "leaving", "replica": "up", "pooled": "up", "unrouted": ""} {
		if place := rig.GetAPI[apiLocation](t, p, "locate?user="+user); place.DeliverTo != want {
			t.Errorf("%s: deliver to %q (%s), want %q", user, place.DeliverTo, place.Why, want)
		}
	}
}

func TestAPIReportsBackendsAndTraffic(t *testing.T) {
	t.Parallel()
	home := lab.Shared(t, lab.Dovecot1)
	cluster := rig.NewSingleBackendCluster(home)
	cluster.Backends["dead"], cluster.Backends["leaving"] = lab.Entry(lab.FreeAddr(t)), home.Entry("drain: true")
	cluster.Backends["partner"] = "{public: imap.example.net}"
	p := rig.StartProxyWithAPI(t, "limits: {health_interval: 100ms}\n"+cluster.YAML())
	p.Login(t, lab.NewUser(t)).OK("SELECT INBOX")

	lab.WaitUntil(t, "each backend's state", func() bool {
		var states []string
		for _, b := range rig.GetAPI[apiBackends](t, p, "backends").Backends {
			states = append(states, fmt.Sprint(b.Name, " ", b.State, " ", b.Connections, b.Error != ""))
		}
		return slices.Equal(states, []string{"dead down 0 true", "leaving draining 0 false", "mail1 up 1 false", "partner foreign 0 false"})
	})
	lab.WaitUntil(t, "the totals", func() bool {
		s := rig.GetAPI[apiStatus](t, p, "status")
		return s.Ready && s.Routes == 1 && s.Sessions == 1 && s.Commands == 2 && s.BytesIn > 0 && s.BytesOut > s.BytesIn
	})
}
