package lab

import (
	"cmp"
	"fmt"
	"net/http"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
)

// ProxyOptions are the less common needs of [StartProxyWith].
type ProxyOptions struct {
	Config   string            // as for [StartProxy]
	Files    map[string]string // more files beside the configuration
	Env      []string          // more environment variables
	Args     []string          // more arguments of "imapproxy serve"
	Binary   string            // another build of imapproxy, such as [Released]
	NotReady bool              // wait for /healthz, and not for /readyz
}

// A Proxy is a running "imapproxy serve".
type Proxy struct {
	*Process
	Addr   string // ${imap}
	Admin  string // ${admin}
	Dir    string // of the configuration file
	Config string // the configuration file

	addrs map[string]string
}

var placeholder = regexp.MustCompile(`\$\{(\w+)\}`)

// StartProxy runs the real binary with a configuration, and waits until it is
// ready. Each ${name} in the text becomes a free loopback address: see
// [Proxy.AddrOf]. Sections that the text lacks get these defaults:
//
//	listen: [{address: "${imap}"}]
//	admin: {address: "${admin}"}
//	credentials: {cluster: {user: proxy, password_file: master.secret}}
func StartProxy(t testing.TB, config string) *Proxy {
	t.Helper()
	return StartProxyWith(t, ProxyOptions{Config: config})
}

// StartProxyWith is [StartProxy] with options.
func StartProxyWith(t testing.TB, options ProxyOptions) *Proxy {
	t.Helper()
	p := &Proxy{Dir: Dir(t), addrs: map[string]string{}}
	p.Config = filepath.Join(p.Dir, "imapproxy.yaml")
	WriteFile(t, p.Dir, "master.secret", MasterPassword+"\n")
	for name, content := range options.Files {
		WriteFile(t, p.Dir, name, content)
	}
	p.Rewrite(t, options.Config)
	p.Addr, p.Admin = p.AddrOf("imap"), p.AddrOf("admin")
	if p.Admin == "" {
		t.Fatal("the admin section must listen on ${admin}")
	}

	cmd := Command(cmp.Or(options.Binary, ServerBinary(t)), append([]string{"serve", "--config", p.Config}, options.Args...)...)
	cmd.Env = append(cmd.Env, options.Env...)
	p.Process = Start(t, cmd)
	probe := "/readyz"
	if options.NotReady {
		probe = "/healthz"
	}
	must(t, p.await(func() bool {
		status, _, _ := p.get(probe)
		return status == http.StatusOK
	}))
	return p
}

// Rewrite replaces the configuration file, ready for a SIGHUP. Each ${name}
// keeps its address.
func (p *Proxy) Rewrite(t testing.TB, config string) {
	t.Helper()
	for _, section := range [][2]string{
		{"listen:", `[{address: "${imap}"}]`},
		{"admin:", `{address: "${admin}"}`},
		{"credentials:", "{cluster: {user: " + Master + ", password_file: master.secret}}"},
	} {
		if !strings.Contains("\n"+config, "\n"+section[0]) {
			config += "\n" + section[0] + " " + section[1] + "\n"
		}
	}
	must(t, writeFile(p.Config, placeholder.ReplaceAllStringFunc(config, func(match string) string {
		name := match[2 : len(match)-1]
		if p.addrs[name] == "" {
			p.addrs[name] = FreeAddr(t)
		}
		return p.addrs[name]
	})))
}

// AddrOf returns the address that stands for ${name}.
func (p *Proxy) AddrOf(name string) string { return p.addrs[name] }

// Login opens a session on Addr, with the password [Password].
func (p *Proxy) Login(t testing.TB, user string) *Client {
	t.Helper()
	c := Dial(t, p.Addr)
	c.Login(user, Password)
	return c
}

// Stop sends SIGTERM, and expects exit code 0.
func (p *Proxy) Stop(t testing.TB) {
	t.Helper()
	p.Signal(t, syscall.SIGTERM)
	if code := p.Wait(t); code != 0 {
		t.Fatalf("exit code %d after SIGTERM", code)
	}
}

// Get fetches a path from the admin listener.
func (p *Proxy) Get(t testing.TB, path string) (status int, body string) {
	t.Helper()
	status, body, err := p.get(path)
	must(t, err)
	return status, body
}

func (p *Proxy) get(path string) (status int, body string, err error) {
	request, err := http.NewRequest(http.MethodGet, "http://"+p.Admin+path, http.NoBody)
	if err != nil {
		return 0, "", err
	}
	return roundTrip(request, nil)
}

// Metric returns the sum of a metric's series that have all the labels, each
// written as in `result="ok"`. With no such series it is 0.
func (p *Proxy) Metric(t testing.TB, name string, labels ...string) float64 {
	t.Helper()
	_, page := p.Get(t, "/metrics")
	var sum float64
	for _, series := range regexp.MustCompile(fmt.Sprintf(`(?m)^%s(\{.*\})? (\S+)$`, regexp.QuoteMeta(name))).FindAllStringSubmatch(page, -1) {
		if slices.ContainsFunc(labels, func(label string) bool { return !strings.Contains(series[1], label) }) {
			continue
		}
		value, err := strconv.ParseFloat(series[2], 64)
		must(t, err)
		sum += value
	}
	return sum
}
