package lab

import (
	_ "embed"
	"errors"
	"net/smtp"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"
)

// postfixRoot is where scripts/install-test-packages unpacks Postfix, which
// conflicts with any other mail server on the machine.
const postfixRoot = "/opt/postfix"

var (
	//go:embed postfix-main.cf.tmpl
	postfixConfig string
	//go:embed postfix-master.cf.tmpl
	postfixServices string
)

// A Postfix is a real mail server. It has no SMTP client, so no mail can leave it but by LMTP.
type Postfix struct {
	Addr string // takes mail by SMTP

	dir string
}

// StartPostfix starts a Postfix, with more of main.cf. It tries deferred mail
// again every second.
func StartPostfix(t testing.TB, extra string) *Postfix {
	t.Helper()
	SkipIfShort(t)
	master := postfixRoot + "/usr/lib/postfix/sbin/master"
	Debian12.requireFile(t, master, "postfix")
	requireRoot(t, "Postfix")
	p := &Postfix{Addr: FreeAddr(t), dir: Dir(t)}
	dirs := []string{filepath.Join(p.dir, "data")}
	for _, name := range []string{"active", "bounce", "corrupt", "defer", "deferred", "flush", "hold", "incoming", "pid", "private", "public", "trace"} {
		dirs = append(dirs, filepath.Join(p.dir, "queue", name))
	}
	data := struct{ Root, Dir, Addr, Extra string }{postfixRoot, p.dir, p.Addr, extra}
	must(t, errors.Join(
		Debian12.makeDirsFor("daemon", dirs...),
		writeTemplate(filepath.Join(p.dir, "main.cf"), postfixConfig, data),
		writeTemplate(filepath.Join(p.dir, "master.cf"), postfixServices, data),
	))
	// Postfix waits while its configuration is so new that it may be half written.
	longAgo := time.Now().Add(-time.Hour)
	must(t, os.Chtimes(filepath.Join(p.dir, "main.cf"), longAgo, longAgo))
	cmd := exec.Command(master, "-d", "-c", p.dir)
	cmd.Env = append(environment(), "LD_LIBRARY_PATH="+postfixRoot+"/usr/lib/postfix")
	showOnFailure(t, "log of Postfix", p.Log)
	must(t, Start(t, cmd).await(func() bool { return IsListening(p.Addr) }))
	return p
}

// Send submits a message by SMTP. Any goroutine may call it.
func (p *Postfix) Send(body string, recipients ...string) error {
	return smtp.SendMail(p.Addr, nil, "sender@example.net", recipients, []byte(body))
}

// Log returns Postfix's log.
func (p *Postfix) Log() string {
	text, _ := os.ReadFile(filepath.Join(p.dir, "maillog"))
	return string(text)
}
