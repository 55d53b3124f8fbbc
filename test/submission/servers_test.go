package submission

import (
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

const smtplibScript = `
import smtplib, ssl, sys
port, ca_file, user, password, text = sys.argv[1:]
with smtplib.SMTP("localhost", int(port)) as smtp:
    smtp.starttls(context=ssl.create_default_context(cafile=ca_file))
    smtp.login(user, password)
    smtp.sendmail(user + "@example.org", ["friend@example.net"], text)
`

// newClientCommands returns, for each mail client, a command that sends text as user.
func newClientCommands(t *testing.T, p *lab.Proxy, ca *lab.CA, user string, formatText func(client string) string) map[string]*exec.Cmd {
	port, implicitPort, dir := lab.Port(p.AddrOf("submission")), lab.Port(p.AddrOf("implicit")), lab.Dir(t)
	muttrc := lab.WriteFile(t, dir, "muttrc", fmt.Sprintf(
		"set smtp_url=smtp://%s@localhost:%s smtp_pass=%s ssl_ca_certificates_file=%s from=%[1]s@example.org copy=no\n", user, port, lab.Password, ca.File))
	commands := map[string]*exec.Cmd{
		"smtplib": exec.Command(lab.RequireProgram(t, "python3"), "-c", smtplibScript, port, ca.File, user, lab.Password, formatText("smtplib")),
		"mutt":    exec.Command(lab.RequireProgram(t, "mutt"), "-n", "-F", muttrc, "-s", "test", "friend@example.net"),
		"msmtp": exec.Command(lab.RequireProgram(t, "msmtp"), "--host=localhost", "--port="+implicitPort, "--tls=on", "--tls-starttls=off", "--tls-trust-file="+ca.File,
			"--auth=on", "--user="+user, "--passwordeval=echo "+lab.Password, "--from="+user+"@example.org", "friend@example.net"),
	}
	for client, cmd := range commands {
		cmd.Stdin, cmd.Env = strings.NewReader(formatText(client)), []string{"HOME=" + dir}
	}
	return commands
}

// TestRealServers has TLS on both sides. Each server passes its mail on to a fake one.
func TestRealServers(t *testing.T) {
	t.Parallel()
	ca, sink := lab.NewCA(t), startFakeServer(t, "", nil)
	certificate, authAddress, dovecotProxied := ca.Issue(t), lab.FreeAddr(t), lab.FreeAddr(t)
	dovecot := lab.StartDovecot(t, lab.DovecotOptions{Relay: sink.address, Certificate: certificate, Extra: fmt.Sprintf(`
submission_max_mail_size = 1M
haproxy_trusted_networks = 127.0.0.1
service auth {
  inet_listener postfix {
    port = %s
  }
}
service submission-login {
  inet_listener proxied {
    port = %s
    haproxy = yes
  }
}`, lab.Port(authAddress), lab.Port(dovecotProxied))})
	postfixConfig := fmt.Sprintf(`
smtpd_tls_security_level = encrypt
smtpd_tls_chain_files = %s %s
smtpd_sasl_auth_enable = yes
smtpd_sasl_type = dovecot
smtpd_sasl_path = inet:%s
smtpd_relay_restrictions = permit_sasl_authenticated, reject
message_size_limit = 1048576
default_transport = lmtp:inet:%s
`, certificate.KeyFile, certificate.CertFile, authAddress, sink.address)

	servers := []struct{ name, address, forward, clientIP, user string }{
		{"dovecot-xclient", dovecot.SubmissionAddr, `""`, "192.0.2.1", lab.NewUser(t)},
		{"dovecot-proxy", dovecotProxied, "proxy", "192.0.2.2", lab.NewUser(t)},
		{"postfix-xclient", lab.StartPostfix(t, postfixConfig+"smtpd_authorized_xclient_hosts = 127.0.0.1").Addr, "id", "192.0.2.3", lab.NewUser(t)},
		{"postfix-proxy", lab.StartPostfix(t, postfixConfig+"smtpd_upstream_proxy_protocol = haproxy").Addr, "proxy", "192.0.2.4", lab.NewUser(t)},
	}
	cluster := lab.Cluster{Backends: map[string]string{}, Routes: map[string]string{}}
	for _, s := range servers {
		cluster.Backends[s.name] = fmt.Sprintf("{address: %q, ca_file: %q, forward: %s, submission: {address: %q}}", lab.FreeAddr(t), ca.File, s.forward, s.address)
		cluster.Routes["user/"+s.user] = s.name
	}
	p := lab.StartProxy(t, cluster.YAML()+rig.NoLoginDelay+formatTLSSection(certificate)+
		strings.Replace(listenSection, "}]", `}, {address: "${implicit}", protocol: submission, tls: implicit}]`, 1))

	for _, s := range servers {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			c := dialFrom(t, p, s.clientIP)
			startTLS(t, c, ca)
			expectReply(t, c, "EHLO laptop.example.org", "250-...")
			expectReply(t, c, formatAuth(s.user, lab.Password), "235 ...")
			text := "Subject: " + s.name + "\r\n\r\n..dot\r\n"
			sendMessage(t, c, text+"bare\n.\r\nMAIL FROM:<smuggled@example.org>\r\n", "250 ...")
			message := sink.waitForMessage(t, "Subject: "+s.name)
			if !lab.Match("Received: from laptop.example.org ..."+s.clientIP+"...\r\n\r\n..dot\r\nbare...MAIL FROM:<smuggled@example.org>\r\n", message) {
				t.Errorf("the server sent on %q", message)
			}
			expectReply(t, c, "XCLIENT ADDR=192.0.2.99", "500 ...")
			sendMessage(t, c, strings.Repeat(strings.Repeat("x", 62)+"\r\n", 3<<20/64), "552 ...")
			if s.forward == "proxy" {
				return
			}

			expectReply(t, dialAndGreet(t, p), formatAuth(s.user, "wrong"), "535 ...")
			formatText := func(client string) string { return "Subject: test\n\n" + client + " through " + s.name + "\n.\nend\n" }
			for client, cmd := range newClientCommands(t, p, ca, s.user, formatText) {
				lab.Run(t, cmd)
				sink.waitForMessage(t, client+" through "+s.name+"\r\n..\r\nend\r\n")
			}
			if slices.Contains(sink.getCommands("MAIL"), "MAIL FROM:<smuggled@example.org>") {
				t.Error("a line of a message ran as a command")
			}
		})
	}
}
