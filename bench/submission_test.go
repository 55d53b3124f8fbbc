package bench

import (
	"fmt"
	"strconv"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func logInToSubmission(c *client) error {
	if err := sendHello(c, "EHLO"); err != nil {
		return err
	}
	return c.play(step{"AUTH PLAIN " + lab.Plain("", fmt.Sprint("user", users.Add(1)), "secret") + "\r\n", []string{"235"}})
}

// BenchmarkSubmission compares the CPU time for submission with that of nginx and of
// Dovecot's proxy. It also reports the proxy's peak memory after messages of 1 MB and 100 MB.
func BenchmarkSubmission(b *testing.B) {
	s := newStage(b)
	s.servesSubmission = true
	doors := map[string]func(*peer) door{
		"plain": func(p *peer) door { return door{p.Submission.Plain, nil, "220"} },
		"tls":   func(p *peer) door { return door{p.Submission.TLS, s.door(p, true).tls, "220"} },
	}
	var loads []protocolLoad
	for _, name := range []string{"plain", "tls"} {
		loads = append(loads,
			protocolLoad{name, "visit-4KB", 50, logInToSubmission, deliver(4 << 10), true},
			protocolLoad{name, "4KB", 50, logInToSubmission, deliver(4 << 10), false},
			protocolLoad{name, "1MB", 10, logInToSubmission, deliver(1 << 20), false},
		)
	}
	runProtocolLoads(b, s.startEach(b, ours, nginx, nginxLarge, dovecot), doors, loads)

	b.Run("memory", func(b *testing.B) {
		p := s.start(b, ours)
		for _, megabytes := range []int{1, 100} {
			if err := visit(b.Context(), doors["tls"](p), logInToSubmission, deliver(megabytes<<20)); err != nil {
				b.Fatal(err)
			}
			b.ReportMetric(float64(p.total("status", "VmHWM:")), "peak-KiB-"+strconv.Itoa(megabytes)+"MB")
		}
		b.ReportMetric(0, "ns/op")
	})
}
