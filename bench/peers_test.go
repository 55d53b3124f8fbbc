package bench

import (
	"embed"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"text/template"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestMain(m *testing.M) { lab.Main(m) }

var (
	rounds    = flag.Int("rounds", 5, "how many times each peer does each piece of work")
	workers   = flag.Int("workers", runtime.NumCPU(), "worker processes or threads of each peer")
	onlyPeers = flag.String("peers", "", "comma-separated peers to run, if not all")
)

//go:embed *.tmpl
var templates embed.FS

// The peers, in the order of the report. nginx has one buffer size for
// everything, so it runs with its default and with a large one, and the better counts.
const (
	ours       = "imapproxy"
	nginx      = "nginx"
	nginxLarge = "nginx-64k"
	dovecot    = "Dovecot"
	haproxy    = "HAProxy"
	goRelay    = "io.Copy"
)

func peerNames() []string {
	names := []string{ours, nginx, nginxLarge, dovecot, haproxy, goRelay}
	return slices.DeleteFunc(names, func(name string) bool {
		return *onlyPeers != "" && !slices.Contains(strings.Split(*onlyPeers, ","), name)
	})
}

// A stage is the canned backend, and what every peer needs.
type stage struct {
	bin              string
	ca               *lab.CA
	certificate      *lab.Certificate
	backend, lookups string
	pop3, lmtp       string
	submission       string
	backendTLS       string
	// servesSubmission makes the peers that start also serve submission.
	servesSubmission bool
	// secureBackend makes the peers that start use backendTLS.
	secureBackend bool
}

func newStage(b *testing.B) *stage {
	b.Helper()
	s := &stage{bin: lab.Dir(b), ca: lab.NewCA(b), backend: lab.FreeAddr(b), lookups: lab.FreeAddr(b), pop3: lab.FreeAddr(b), lmtp: lab.FreeAddr(b)}
	s.certificate, s.backendTLS, s.submission = s.ca.Issue(b, "127.0.0.1"), lab.FreeAddr(b), lab.FreeAddr(b)
	build := exec.CommandContext(b.Context(), "go", "build", "-trimpath", "-o", s.bin, "./canned", "./relay", "../cmd/imapproxy")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if output, err := build.CombinedOutput(); err != nil {
		b.Fatalf("%v\n%s", err, output)
	}
	lab.Start(b, s.command(b, "canned", "-imap", s.backend, "-http", s.lookups, "-pop3", s.pop3, "-lmtp", s.lmtp, "-submission", s.submission,
		"-imaps", s.backendTLS, "-cert", s.certificate.CertFile, "-key", s.certificate.KeyFile))
	lab.WaitUntil(b, "the canned backend listens", func() bool { return lab.IsListening(s.backend) && lab.IsListening(s.lookups) })
	return s
}

func (s *stage) command(b *testing.B, program string, args ...string) *exec.Cmd {
	b.Helper()
	return exec.CommandContext(b.Context(), filepath.Join(s.bin, program), args...)
}

// A peer is a running proxy. Its exported fields fill in its configuration.
type peer struct {
	name    string
	process *lab.Process

	Dir, Plain, TLS   string
	CertFile, KeyFile string
	Backend, Lookups  string
	// BackendCA is set if the backend speaks TLS.
	BackendCA string
	// Others is set if it also serves POP3 and LMTP.
	Others *others
	// Submission is set if it also serves submission.
	Submission  *submissionAddresses
	NginxBuffer string
	Workers     int
}

// others are a peer's addresses for POP3 and LMTP, and the canned backend's.
type others struct{ POP3, POP3S, LMTP, BackendPOP3, BackendLMTP string }

// submissionAddresses are a peer's two listeners, and the canned backend's.
type submissionAddresses struct{ Plain, TLS, Backend string }

func (s *stage) start(b *testing.B, name string) *peer { return s.startWith(b, name, nil) }

// startEach starts those of some peers that have not been left out.
func (s *stage) startEach(b *testing.B, names ...string) (peers []*peer) {
	for _, name := range peerNames() {
		if slices.Contains(names, name) {
			peers = append(peers, s.start(b, name))
		}
	}
	return peers
}

func (s *stage) startWith(b *testing.B, name string, o *others) *peer {
	b.Helper()
	p := &peer{
		Others: o,
		name:   name, Dir: lab.Dir(b), Plain: lab.FreeAddr(b), TLS: lab.FreeAddr(b), Workers: *workers, NginxBuffer: "4k",
		CertFile: s.certificate.CertFile, KeyFile: s.certificate.KeyFile, Backend: s.backend, Lookups: s.lookups,
	}
	if s.servesSubmission {
		p.Submission = &submissionAddresses{lab.FreeAddr(b), lab.FreeAddr(b), s.submission}
	}
	if s.secureBackend {
		p.Backend, p.BackendCA = s.backendTLS, s.ca.File
	}
	installed := func(program string, args ...string) *exec.Cmd {
		return exec.CommandContext(b.Context(), lab.RequireProgram(b, program), args...)
	}
	var cmd *exec.Cmd
	switch name {
	case ours:
		cmd = s.command(b, "imapproxy", "serve", "--config", p.configure(b, "imapproxy"))
	case nginxLarge:
		p.NginxBuffer = "64k"
		fallthrough
	case nginx:
		cmd = installed("nginx", "-e", "stderr", "-c", p.configure(b, "nginx"))
	case dovecot:
		cmd = installed("dovecot", "-F", "-c", p.configure(b, "dovecot"))
	case haproxy:
		lab.WriteFile(b, p.Dir, "both.pem", readFile(b, p.CertFile)+readFile(b, p.KeyFile))
		cmd = installed("haproxy", "-db", "-f", p.configure(b, "haproxy"))
	case goRelay:
		cmd = s.command(b, "relay", "-plain", p.Plain, "-tls", p.TLS, "-cert", p.CertFile, "-key", p.KeyFile, "-backend", s.backend)
	}
	cmd.Env = append(os.Environ(), "GOMAXPROCS="+strconv.Itoa(*workers))
	p.process = lab.Start(b, cmd)
	lab.WaitUntil(b, name+" listens", func() bool { return lab.IsListening(p.Plain) && lab.IsListening(p.TLS) })
	return p
}

func (p *peer) configure(b *testing.B, program string) string {
	b.Helper()
	var text strings.Builder
	all := template.Must(template.New("").Funcs(template.FuncMap{"port": lab.Port}).ParseFS(templates, "*.tmpl"))
	if err := all.ExecuteTemplate(&text, program+".conf.tmpl", p); err != nil {
		b.Fatal(err)
	}
	return lab.WriteFile(b, p.Dir, program+".conf", text.String())
}

func readFile(b *testing.B, path string) string {
	b.Helper()
	content, err := os.ReadFile(path)
	if err != nil {
		b.Fatal(err)
	}
	return string(content)
}
