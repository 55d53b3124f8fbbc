package bench

import (
	"context"
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

// A step is what a client sends, and how each line of the answer starts.
type step struct {
	send   string
	expect []string
}

func (c *client) play(steps ...step) error {
	for _, s := range steps {
		if _, err := io.WriteString(c.conn, s.send); err != nil {
			return err
		}
		for _, start := range s.expect {
			if err := c.expect(start); err != nil {
				return err
			}
		}
	}
	return nil
}

func logInToPOP3(c *client) error {
	ok := []string{"+OK"}
	return c.play(step{fmt.Sprintf("USER user%d\r\n", users.Add(1)), ok}, step{"PASS secret\r\n", ok})
}

func stat(c *client) error { return c.play(step{"STAT\r\n", []string{"+OK 1 "}}) }

func retrieve(c *client) error {
	if err := c.play(step{"RETR 1\r\n", []string{"+OK"}}); err != nil {
		return err
	}
	_, _ = c.r.Discard(1 << 20) // The next read meets any error again.
	return c.expect(".\r\n")
}

func greetLMTP(c *client) error { return sendHello(c, "LHLO") }

func sendHello(c *client, verb string) error {
	_, err := io.WriteString(c.conn, verb+" client.example.org\r\n")
	for line := "250-"; err == nil && strings.HasPrefix(line, "250-"); {
		line, err = c.r.ReadString('\n')
	}
	return err
}

func deliver(size int) func(*client) error {
	message := "Subject: test\r\n\r\n" + strings.Repeat(strings.Repeat("x", 62)+"\r\n", size/64) + ".\r\n"
	return func(c *client) error {
		envelope := fmt.Sprintf("MAIL FROM:<sender@example.net>\r\nRCPT TO:<user%d@example.org>\r\nDATA\r\n", users.Add(1))
		return c.play(step{envelope, []string{"250", "250", "354"}}, step{message, []string{"250"}}) // The backend checks the size.
	}
}

// visit connects, does some work and says QUIT.
func visit(ctx context.Context, d door, work ...func(*client) error) error {
	c, err := d.connect(ctx, 4<<10)
	if c != nil {
		defer c.conn.Close()
	}
	for _, next := range append(work, func(c *client) error { return c.play(step{"QUIT\r\n", []string{""}}) }) {
		if err == nil {
			err = next(c)
		}
	}
	return err
}

// BenchmarkProtocols compares the CPU time for POP3 and LMTP with that of Dovecot's proxy.
func BenchmarkProtocols(b *testing.B) {
	s := newStage(b)
	var peers []*peer
	for _, name := range []string{ours, dovecot} {
		peers = append(peers, s.startWith(b, name, &others{lab.FreeAddr(b), lab.FreeAddr(b), lab.FreeAddr(b), s.pop3, s.lmtp}))
	}
	doors := map[string]func(*peer) door{
		"pop3":     func(p *peer) door { return door{p.Others.POP3, nil, "+OK"} },
		"pop3-tls": func(p *peer) door { return door{p.Others.POP3S, s.door(p, true).tls, "+OK"} },
		"lmtp":     func(p *peer) door { return door{p.Others.LMTP, nil, "220"} },
	}
	runProtocolLoads(b, peers, doors, []protocolLoad{
		{"pop3", "visit", 300, logInToPOP3, stat, true},
		{"pop3-tls", "visit", 300, logInToPOP3, stat, true},
		{"pop3", "stat", 3000, logInToPOP3, stat, false},
		{"pop3-tls", "stat", 3000, logInToPOP3, stat, false},
		{"pop3", "retr-1MB", 100, logInToPOP3, retrieve, false},
		{"pop3-tls", "retr-1MB", 50, logInToPOP3, retrieve, false},
		{"lmtp", "visit-4KB", 200, greetLMTP, deliver(4 << 10), true},
		{"lmtp", "4KB", 200, greetLMTP, deliver(4 << 10), false},
		{"lmtp", "1MB", 50, greetLMTP, deliver(1 << 20), false},
	})
}

// A protocolLoad is four clients that each repeat operation, on one connection or on a new one each time.
type protocolLoad struct {
	door, name       string
	each             int
	begin, operation func(*client) error
	reconnects       bool
}

func runProtocolLoads(b *testing.B, peers []*peer, doors map[string]func(*peer) door, loads []protocolLoad) {
	for _, l := range loads {
		b.Run(l.door+"/"+l.name, func(b *testing.B) {
			takeTurns(b, peers, func(p *peer) (result, error) {
				d, operations := doors[l.door](p), make([]func() error, 4)
				for i := range operations {
					if l.reconnects {
						operations[i] = func() error { return visit(b.Context(), d, l.begin, l.operation) }
						continue
					}
					c, err := d.connect(b.Context(), 256<<10)
					if err != nil {
						return result{}, err
					}
					defer c.conn.Close() // All stay open until the load has run.
					if err := l.begin(c); err != nil {
						return result{}, err
					}
					operations[i] = func() error { return l.operation(c) }
				}
				return p.measure(operations, l.each)
			})
		})
	}
}
