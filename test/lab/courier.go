package lab

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/user"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// courierRoot is where scripts/install-test-packages unpacks Courier, whose
// packages conflict with Dovecot's.
const courierRoot = "/opt/courier-imap"

// courierScript runs Courier with the settings of its package, but for offering
// AUTH=PLAIN without TLS. Courier looks for its authentication daemon at a fixed
// path, so it gets a /run of its own. It also wants a file monitor, gam_server.
const courierScript = `set -ae
root=$1 dir=$2 port=$3
mount -t tmpfs none /run
mkdir /run/courier
ln -s "$dir/auth" /run/courier/authdaemon
. "$root/etc/courier/imapd"
IMAP_CAPABILITY=$IMAP_CAPABILITY_TLS IMAP_SHAREDINDEXFILE=$dir/shared-index
LD_LIBRARY_PATH=$(echo "$root/usr/lib" "$root"/usr/lib/*-linux-gnu* | tr ' ' :)
GAM_CLIENT_ID=$port
setpriv --reuid=nobody --regid=nogroup --clear-groups "$root/usr/libexec/gam_server" --notimeout "$port" &
eval "$4"
exec "$root/usr/sbin/couriertcpd" -address=127.0.0.1 -maxprocs=200 -maxperip=200 $TCPDOPTS \
  "$port" "$root/usr/lib/courier/courier/imaplogin" "$root/usr/bin/imapd" Maildir
`

// CourierOptions says how a Courier differs from a plain one, which has the
// namespaces "INBOX.", "#shared." and "shared.".
type CourierOptions struct {
	Users map[string]string // passwords of more users, for this server alone
	Extra string            // more of /etc/courier/imapd, such as "IMAP_KEYWORDS=0"
}

// StartCourier starts a Courier for one test. A user's Maildir is made at the
// first login. Courier has no master login: Master is an ordinary user there.
func StartCourier(t testing.TB, options CourierOptions) *Server {
	t.Helper()
	requireCourier(t)
	s, err := startCourier(options)
	return s.bindToTest(t, err)
}

func requireCourier(t testing.TB) {
	t.Helper()
	Debian12.requireFile(t, courierRoot+"/usr/bin/imapd", "courier-imap")
	requireRoot(t, "Courier")
}

func startCourier(options CourierOptions) (*Server, error) {
	s, err := newServer("courier", options.Users, false)
	if err != nil {
		return s, err
	}
	s.courier, s.Debian = true, Debian12
	s.Delimiter, s.Personal, s.OtherUsers, s.Shared = ".", "INBOX.", "#shared.", "shared."
	s.args = []string{"unshare", "--mount", "sh", "-c", courierScript, "courier", courierRoot, s.dir, Port(s.Addr), options.Extra}
	err = errors.Join(
		s.Debian.makeDirsFor("nobody", filepath.Join(s.dir, "auth")),
		writeFile(s.sharedIndex(), ""),
		s.accounts.add(Master, MasterPassword),
	)
	if err != nil {
		return s, err
	}
	stop, err := serveUnix(filepath.Join(s.dir, "auth", "socket"), s.answerAuthdaemon)
	if stop != nil {
		s.cleanups = append(s.cleanups, stop)
	}
	if err != nil {
		return s, err
	}
	return s, s.start()
}

func (s *Server) sharedIndex() string { return filepath.Join(s.dir, "shared-index") }

// AllowSharing adds a user of a Courier to the index of those whose mailboxes others may be given.
func (s *Server) AllowSharing(t testing.TB, user string) {
	t.Helper()
	uid, gid, err := s.Debian.ids("nobody")
	must(t, err)
	index, err := os.OpenFile(s.sharedIndex(), os.O_WRONLY|os.O_APPEND, 0)
	must(t, err)
	_, err = fmt.Fprintf(index, "%s\t%d\t%d\t%s\tMaildir\n", user, uid, gid, filepath.Dir(s.Maildir(user)))
	must(t, errors.Join(err, index.Close()))
}

// Maildir returns the directory of a user's mail on a Dovecot or a Courier.
func (s *Server) Maildir(user string) string { return filepath.Join(s.dir, "mail", user, "Maildir") }

// answerAuthdaemon answers one password check as Courier's authdaemond would.
// The request is a length, and then the service, the method, the name and the password.
func (s *Server) answerAuthdaemon(conn net.Conn) {
	_ = conn.SetDeadline(time.Now().Add(Timeout))
	reader := bufio.NewReader(conn)
	var size int
	for size == 0 {
		line, err := reader.ReadString('\n')
		if err != nil {
			return
		}
		_, _ = fmt.Sscanf(line, "AUTH %d", &size) // The lines before it describe the client.
	}
	request := make([]byte, size)
	if _, err := io.ReadFull(reader, request); err != nil {
		return
	}
	reply := "FAIL\n"
	if lines := strings.Split(string(request), "\n"); len(lines) >= 4 {
		if password, known := s.passwordOf(lines[2]); known && password == lines[3] {
			reply = s.courierAccount(lines[2])
		}
	}
	_, _ = io.WriteString(conn, reply)
}

// courierAccount makes a user's Maildir, and describes the account as authdaemond would.
func (s *Server) courierAccount(name string) string {
	maildir := s.Maildir(name)
	home := filepath.Dir(maildir)
	owner, err := user.Lookup("nobody")
	if err != nil || s.Debian.makeDirsFor("nobody", home, maildir, maildir+"/cur", maildir+"/new", maildir+"/tmp") != nil {
		return "" // Courier takes this for a temporary failure.
	}
	return fmt.Sprintf("UID=%s\nGID=%s\nHOME=%s\nADDRESS=%s\nMAILDIR=%s\n.\n", owner.Uid, owner.Gid, home, name, maildir)
}

// passwordOf returns the password that the server knows for a user.
func (s *Server) passwordOf(name string) (string, bool) {
	password, known := s.accounts.passwords.Load(name)
	if common, err := commonAccounts(); !known && err == nil {
		password, known = common.passwords.Load(name)
	}
	text, _ := password.(string)
	return text, known
}
