package config_test

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/imapproxy/imapproxy/internal/config"
	"github.com/imapproxy/imapproxy/internal/config/limits"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/test/lab"
)

func TestMain(m *testing.M) { lab.Main(m) }

const minimal = `listen:
  - address: ":143"
cluster:
  backends:
    mail1: {address: mail1.example.org}
  routes:
    default: mail1
`

func load(t *testing.T, text, secret string) (*config.Config, error) {
	t.Helper()
	dir := t.TempDir()
	lab.WriteFile(t, dir, "secret", secret)
	return config.Load(lab.WriteFile(t, dir, "imapproxy.yaml", text))
}

func mustLoad(t *testing.T, text, secret string) *config.Config {
	t.Helper()
	c, err := load(t, text, secret)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func utf16(text string) string {
	encoded, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
	return encoded
}

func TestDefaultsHoweverTheFileIsSaved(t *testing.T) {
	for how, text := range map[string]string{
		"plain": minimal, "BOM": "\uFEFF" + minimal, "UTF-16": utf16(minimal), "markers": "---\n" + minimal + "...\n",
		"CRLF": strings.ReplaceAll(minimal, "\n", "\r\n"), "empty sections": minimal + "tls:\nlog:\nlimits:\nadmin:\n",
		"JSON": "{\n\t\"listen\": [{\"address\": \":143\"}],\n\t\"cluster\": {\"backends\": {\"mail1\": {\"address\": \"mail1.example.org\"}}, \"routes\": {\"default\": [\"mail1\"]}}\n}",
	} {
		c := mustLoad(t, text, "")
		b := routing.New(c.Cluster).Backend("mail1")
		got := fmt.Sprint(c.Listen[0].Address, " ", c.Listen[0].TLS, " ", c.Log, " ", c.ShutdownTimeout, " ", b.Address, " ", b.TLS)
		if expected := ":143 none {info json} 20s mail1.example.org:143 starttls"; got != expected || c.Limits != limits.Default() {
			t.Errorf("%s: got %q, expected %q", how, got, expected)
		}
	}
}

func TestWholeFile(t *testing.T) {
	cert := lab.NewCA(t).Issue(t)
	c := mustLoad(t, fmt.Sprintf(`
listen:
  - {address: ":143", proxy_from: [10.1.2.3/8, "::1"]}
  - {address: ":993", tls: implicit, protocol: imap2, insecure_auth: yes}
tls: {certificates: [{cert: %q, key: %q}]}
admin: {address: "127.0.0.1:9143", token_file: secret}
credentials: {cluster: {user: 007, password_file: secret}}
limits: {connections: 10_000, login_timeout: 5s}
state_dir: state
consul: {token_file: secret, tls: {ca_file: ca.pem}}
`, cert.CertFile, cert.KeyFile), "s3cret\n")
	host, _ := os.Hostname()
	for what, ok := range map[string]bool{
		"STARTTLS":    c.Listen[0].TLS == routing.TLSStartTLS,
		"proxy_from":  slices.Equal(c.Listen[0].ProxyFrom, []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("::1/128")}),
		"listener":    c.Listen[1].InsecureAuth && c.Listen[1].Protocol == "imap2",
		"credentials": c.Credentials["cluster"].User == "007" && c.Credentials["cluster"].Password == "s3cret",
		"tokens":      c.Admin.Token == "s3cret" && c.Consul.Token == "s3cret",
		"limits":      c.Limits.Connections == 10_000 && c.Limits.LoginTimeout == 5*time.Second && c.Limits.Line == limits.Default().Line,
		"paths":       c.StateDir == filepath.Join(c.Dir, "state") && c.Consul.TLS.CAFile == filepath.Join(c.Dir, "ca.pem"),
		"id":          c.Consul.ID == host+"-143",
	} {
		if !ok {
			t.Errorf("%s: wrong in %+v", what, c)
		}
	}
}

func TestAnchorsAndMerges(t *testing.T) {
	c := mustLoad(t, `
listen: {address: ":143"}
cluster:
  backends:
    mail1: &usual {address: one, tls: implicit}
    mail2: {address: two, <<: *usual}
  routes: {default: &both [mail1, mail2], shared: {pool: *both}}
`, "")
	if table := routing.New(c.Cluster); table.Backend("mail2").Address != "two:993" || table.Len() != 2 {
		t.Errorf("got %+v", c.Cluster)
	}
}

func TestErrorsGiveLineKeyAndRemedy(t *testing.T) {
	edit := func(old, replacement string) string { return strings.Replace(minimal, old, replacement, 1) }
	for text, expected := range map[string]string{
		minimal + "log:\n  level:\u00a0info\n  format: json":                   "line 9: not valid YAML: this line has a no-break space...",
		minimal + "lsiten: 1":                                                  "line 8: lsiten: unknown key; allowed here: listen, tls, admin...",
		minimal + "log: {level: loud}":                                         `line 8: log.level: "loud" is not one of trace, debug, info, warn, error`,
		minimal + "limits:\n  line: big":                                       `line 9: limits.line: must be a whole number, not "big"`,
		minimal + "limits:\n\n  autologout: 1m":                                "line 10: limits.autologout: must be at least 30m...",
		minimal + "shutdown_timeout: 30":                                       `line 8: shutdown_timeout: must be a duration with its unit...`,
		minimal + "consul: {}":                                                 "line 3: cluster: cannot be combined with consul...",
		minimal + "listen: []":                                                 "line 8: listen: is already set on line 1",
		minimal + "---\nlog: {}":                                               "line 9: a second document...",
		minimal + "# caf\xe9":                                                  "line 8: the text is not UTF-8...",
		minimal + "log:\n\tlevel: info":                                        "line 9: not valid YAML: indent with spaces, not tabs",
		minimal + "tls: {certificates: [{cert: x, key: y}]}":                   "line 8: tls.certificates[0]: open ...x: no such file...",
		minimal + "credentials:\n  m:\n    user: u\n    password_file: secret": "line 11: credentials.m.password_file: ...has 2 lines...",
		minimal + "credentials: {m: {user: u, password: hunter2}}":             "line 8: credentials.m.password: unknown key; allowed here: user, password_file",
		minimal + "    user/bob: mail9":                                        `line 8: cluster.routes.user/bob: there is no backend "mail9"; the backends are mail1`,
		minimal + "    user/bob:":                                              "line 8: cluster.routes.user/bob: names no backend",
		minimal + "    bob: mail1":                                             "line 8: cluster.routes.bob: ...must start with user/NAME...",
		minimal + "    user/bob: mail1\n    user/Bob: mail1":                   "line 8: cluster.routes.user/bob: names the same mailboxes as user/Bob...",
		minimal + "    shared:\n      backends: mail1\n      mode: refer":      "line 10: cluster.routes.shared.mode: refer needs a public address...",
		minimal + "  settings:\n    namespaces:\n      style: odd":             `line 10: cluster.settings.namespaces.style: "odd" is not one of alternate, classic`,
		edit(`":143"`, "143"):                                                  `line 2: listen[0].address: "143" is not HOST:PORT or :PORT...`,
		edit(`":143"`, "\":993\"\n    tls: implicit"):                          "line 3: listen[0].tls: implicit needs a certificate...",
		edit(`":143"`, "\":143\"\n    proxy_from: [a/8]"):                      `line 3: listen[0].proxy_from[0]: "a/8" is not an IP address...`,
		edit("org}", "org, tls: ssl}"):                                         `line 5: cluster.backends.mail1.tls: "ssl" is not one of starttls, implicit, none`,
		edit("org}", "org, master: m}"):                                        `line 5: cluster.backends.mail1.master: "m" is not among the file's credentials...`,
		edit("org}", "org:imap}"):                                              `line 5: cluster.backends.mail1.address: ...is not HOST or HOST:PORT...`,
		"":                                                                     "listen: needs at least one listener...",
		"listen: [{address: ':1'}]\nconsul: {prefix: a//b}":                    "line 2: consul.prefix: ...",
		"x: " + strings.Repeat("[", 100_000):                                   "line 1: nested deeper than 64 levels",
	} {
		_, err := load(t, text, "hunter2\nmore\n")
		if err == nil || !lab.Match("...imapproxy.yaml: "+expected, err.Error()) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%.200s\n got: %v\nwant: %s", text, err, expected)
		}
	}
}

func TestPasswordFiles(t *testing.T) {
	for _, content := range []string{"pé #1", "pé #1\n", "pé #1\r\n\r\n", "\uFEFFpé #1\n", utf16("pé #1\r\n")} {
		c := mustLoad(t, minimal+"credentials: {m: {user: u, password_file: secret}}", content)
		if got := c.Credentials["m"].Password; got != "pé #1" {
			t.Errorf("%q gives the password %q", content, got)
		}
	}
	if _, err := load(t, minimal+"credentials: {m: {user: u, password_file: secret}}", "pass \n"); err == nil || !strings.Contains(err.Error(), "a space") {
		t.Errorf("a trailing space gives %v", err)
	}
}

func TestToolsNeedNoListenerOrPassword(t *testing.T) {
	path := lab.WriteFile(t, t.TempDir(), "c.yaml", "consul: {}\ncredentials: {m: {user: u, password_file: absent}}")
	if _, err := config.LoadCluster(path); err != nil {
		t.Error(err)
	}
}

func BenchmarkLoad100000Routes(b *testing.B) {
	var text strings.Builder
	text.WriteString("cluster:\n  backends: {mail1: {address: mail1}}\n  routes:\n")
	for i := range 100_000 {
		fmt.Fprintf(&text, "    user/user%d@example.org: mail1\n", i)
	}
	path := lab.WriteFile(b, b.TempDir(), "c.yaml", text.String())
	for b.Loop() {
		c, err := config.LoadCluster(path)
		if err != nil || routing.New(c.Cluster).Len() != 100_000 {
			b.Fatal(err)
		}
	}
}
