package lmtp

import (
	"bufio"
	"fmt"
	"math/rand/v2"
	"net"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// An smtpSink accepts the mail that scripts send, and records its recipients.
type smtpSink struct {
	address    string
	mu         sync.Mutex
	recipients []string
}

func startSMTPSink(t *testing.T) *smtpSink {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	rig.NoError(t, err)
	t.Cleanup(func() { listener.Close() })
	sink := &smtpSink{address: listener.Addr().String()}
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go sink.serve(conn)
		}
	}()
	return sink
}

func (s *smtpSink) serve(conn net.Conn) {
	defer conn.Close()
	fmt.Fprint(conn, "220 sink\r\n")
	for lines, inData := bufio.NewScanner(conn), false; lines.Scan(); {
		reply := "250 OK"
		switch line := lines.Text(); {
		case inData && line != ".":
			continue
		case line == "DATA":
			reply = "354 Go on"
		case strings.HasPrefix(line, "RCPT TO:"):
			s.mu.Lock()
			s.recipients = append(s.recipients, line)
			s.mu.Unlock()
		}
		inData = reply[0] == '3'
		fmt.Fprint(conn, reply+"\r\n")
	}
}

func (s *smtpSink) takeRecipients() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	recipients := s.recipients
	s.recipients = nil
	return recipients
}

// A modelSystem is one server, or a cluster, as its clients see it.
type modelSystem struct {
	login       func(user string) *lab.Client
	lmtp, sieve string
	// encodesUTF7 is set if scripts name mailboxes as LIST does, and not in UTF-8.
	encodesUTF7 bool
}

// A modelCase is what one seed decides before any command.
type modelCase struct {
	seed        uint64
	user, owner string
	// shared is the name of a shared mailbox without its prefix.
	shared string
}

func TestDeliveryInAClusterEqualsDeliveryOnOneServer(t *testing.T) {
	t.Parallel()
	for _, product := range []string{"dovecot", "cyrus"} {
		t.Run(product, func(t *testing.T) {
			t.Parallel()
			sink := startSMTPSink(t)
			start := func() *lab.Server {
				if product == "cyrus" {
					return lab.StartCyrus(t, lab.CyrusOptions{Endpoints: true, Extra: "smtp_backend: host\nsmtp_host: " + sink.address + "/noauth"})
				}
				common := "submission_host = " + sink.address + "\nlmtp_hdr_delivery_address = original\nauth_username_format = "
				return lab.StartDovecot(t, lab.DovecotOptions{Endpoints: true, Extra: common + "%Ln", Extra24: common + "%{user | username | lower}"})
			}
			single, servers := start(), map[string]*lab.Server{"home": start(), "side": start()}
			cluster := lab.Cluster{
				Settings: fmt.Sprintf("{login: {default_domain: example.org}, namespaces: {other_users: %q, shared: %q}}",
					strings.TrimSuffix(single.OtherUsers, "/"), strings.TrimSuffix(single.Shared, "/")),
				Backends: map[string]string{"home": rig.WithEndpoints(servers["home"]), "side": rig.WithEndpoints(servers["side"])},
				Routes:   map[string]string{"default": "home"},
			}
			var cases []modelCase
			seedCount := uint64(4)
			if lab.IsFullRun() {
				seedCount = 30
			}
			for seed := range seedCount {
				c := modelCase{seed: seed, user: lab.NewUser(t), owner: lab.NewUser(t), shared: fmt.Sprint("team", seed)}
				random := rand.New(rand.NewPCG(seed, 0))
				for _, name := range []string{"shared/" + c.shared, "user/" + c.owner, "user/" + c.user + "/Archive", "user/" + c.user + "/Archive/2020", "user/" + c.user + "/Behörden"} {
					cluster.Routes[name] = pick(random, "side", "side", "home")
				}
				cluster.Routes["user/"+c.user+"/Lists"] = fmt.Sprintf("{backends: [%s], mount: Mounted}", pick(random, "side", "home"))
				for _, server := range []*lab.Server{single, servers["home"], servers["side"]} {
					server.Login(t, c.user).OK("SELECT INBOX")
				}
				single.CreateShared(t, c.shared)
				servers[cluster.Routes["shared/"+c.shared]].CreateShared(t, c.shared)
				cases = append(cases, c)
			}
			p := lab.StartProxy(t, cluster.YAML()+rig.AllProtocols)
			for _, c := range cases {
				expected := c.run(t, single, sink, modelSystem{func(user string) *lab.Client { return single.Login(t, user) }, single.LMTP, single.Sieve, product == "cyrus"})
				actual := c.run(t, single, sink, modelSystem{func(user string) *lab.Client { return p.Login(t, user) }, p.AddrOf("lmtp"), p.AddrOf("sieve"), c.seed%2 == 0})
				if !slices.Equal(actual, expected) {
					t.Fatalf("seed %d:\nthe cluster:\n%s\n\none server:\n%s", c.seed, strings.Join(actual, "\n"), strings.Join(expected, "\n"))
				}
			}
		})
	}
}

func pick(random *rand.Rand, choices ...string) string { return choices[random.IntN(len(choices))] }

var comparedHeaders = regexp.MustCompile(`(?m)^(Subject|Delivered-To): [^\r]*`)

// run plays the seed's steps, and returns all that a client can observe. layout supplies the namespace prefixes.
func (c modelCase) run(t *testing.T, layout *lab.Server, sink *smtpSink, system modelSystem) (observed []string) {
	t.Helper()
	random := rand.New(rand.NewPCG(c.seed, 1))
	user, owner, mx := system.login(c.user), system.login(c.owner), rig.DialLMTP(t, system.lmtp)
	defer user.Close()
	defer owner.Close()
	defer mx.Close()
	owner.Create("Team")
	owner.OK("SETACL Team " + c.user + " lrswip")
	user.Create("Archive", "Lists")
	optional := []string{"Archive/2020", "Beh&APY-rden", "Lists/go"}
	all := append([]string{"INBOX", "Archive", "Lists", layout.Shared + c.shared, layout.OtherUsers + c.owner + "/Team"}, optional...)
	for step := range 12 {
		if random.IntN(2) == 0 {
			command := pick(random, "CREATE ", "CREATE ", "DELETE ") + pick(random, optional...)
			observed = append(observed, command+": "+user.Do(command).Status)
		}
		if step%2 == 0 {
			script := newModelScript(random, all)
			if observed = append(observed, script); !system.encodesUTF7 {
				script = strings.ReplaceAll(script, "&APY-", "ö")
			}
			rig.ActivateScript(t, system.sieve, c.user, script)
		}
		address := pick(random, c.user, c.user, c.user+"+Archive", c.user+"+Archive/2020", c.user+"+Lists", strings.ToUpper(c.user)+"+tag", "+"+c.shared) + "@example.org"
		if address[0] == '+' && layout.Shared == "shared/" {
			continue // Dovecot has no such addresses.
		}
		body := strings.Replace(lab.NewMessage(fmt.Sprint("step ", step)).Body, "recipient@example.org", c.user+"@example.org", 1)
		mx.Run(fmt.Sprintf("C: MAIL FROM:<sender%d@example.net>\nC: RCPT TO:<%s> ORCPT=rfc822;%[2]s\nS: 250 ...", step, address))
		if reply := mx.Read(); reply[0] != '2' { // Cyrus has no ORCPT.
			mx.Run("C: RCPT TO:<" + address + ">\nS: 250 ...")
		}
		mx.Run("C: DATA\nS: 354 ...")
		mx.Send(body + ".\r\n")
		observed = append(observed, fmt.Sprintf("step %d to %s: %.3s, answers %q", step, address, mx.Read(), sink.takeRecipients()))
	}
	reader := system.login(c.user)
	defer reader.Close()
	for _, name := range reader.Names(`LIST "" *`) {
		if strings.HasPrefix(name, layout.Shared) && !slices.Contains(all, name) || strings.HasPrefix(name+"/", layout.OtherUsers) && !slices.Contains(all, name) ||
			name+"/" == layout.Shared {
			continue
		}
		observed = append(observed, "mailbox "+name)
		for _, m := range reader.Messages(name) {
			observed = append(observed, fmt.Sprint("  ", comparedHeaders.FindAllString(m.Body, -1), m.Flags))
		}
	}
	return observed
}

func newModelScript(random *rand.Rand, mailboxes []string) string {
	script := `require ["fileinto", "mailbox", "copy", "imap4flags", "vacation", "envelope", "subaddress", "variables"]; `
	for _, i := range random.Perm(len(mailboxes))[:2] {
		flags := pick(random, "", `:flags ["\\Flagged", "filed"] `, `:flags "\\Seen" `)
		fileinto := fmt.Sprintf("fileinto %s%s%q; ", pick(random, "", ":copy "), flags, mailboxes[i])
		script += pick(random,
			fmt.Sprintf("fileinto :create %s%q; ", flags, mailboxes[i]),
			fmt.Sprintf("if mailboxexists %q { %s} ", mailboxes[i], fileinto),
			fmt.Sprintf(`if envelope :detail "to" "tag" { %s} `, fileinto),
			`if header :matches "subject" "step *" { fileinto :create "Archive/${1}"; } `,
			fileinto, fileinto)
	}
	return script + pick(random, "", `vacation "away"; `) + "\r\n"
}
