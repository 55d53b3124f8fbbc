package lab

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// A Debian is the release whose packages a server comes from. The zero value
// stands for the one in IMAPPROXY_TEST_DEBIAN, or else for Debian12.
type Debian string

// The releases.
const (
	Debian12 Debian = "12" // Dovecot 2.3 and Cyrus 3.6, which this machine has installed
	Debian13 Debian = "13" // Dovecot 2.4 and Cyrus 3.10, from scripts/install-debian-13
)

// DefaultDebian returns the release of the servers whose options name none.
func DefaultDebian() Debian { return cmp.Or(Debian(os.Getenv("IMAPPROXY_TEST_DEBIAN")), Debian12) }

// Debians returns the releases that this run may use: Debian13 only if it is the default.
func Debians() []Debian { return slices.Compact([]Debian{Debian12, DefaultDebian()}) }

// RequireDebian13 skips the test unless Debian13 is the default, as in one part
// of make test-all. Whatever starts a server of that release calls it already.
func RequireDebian13(t testing.TB) {
	t.Helper()
	if DefaultDebian() != Debian13 {
		t.Skip(fullRunOnly)
	}
}

func (d Debian) orDefault() Debian { return cmp.Or(d, DefaultDebian()) }

// root returns the directory in which the release is installed.
func (d Debian) root() string {
	if d.orDefault() == Debian13 {
		return "/opt/debian-13"
	}
	return "/"
}

// requireFile calls [SkipMissing] unless the release has a file.
func (d Debian) requireFile(t testing.TB, path, debianPackage string) {
	t.Helper()
	SkipIfShort(t)
	if d == Debian13 {
		RequireDebian13(t)
	}
	if _, err := os.Stat(filepath.Join(d.root(), path)); err != nil {
		SkipMissing(t, fmt.Sprintf("%s of Debian %s is not installed", debianPackage, d.orDefault()))
	}
}

// enterScript runs a program in another root, where it sees the lab's files at
// their own paths. The mounts end with the program.
const enterScript = `set -e
root=$1 shared=$2
shift 2
mkdir -p "$root$shared"
mount --bind "$shared" "$root$shared"
mount --rbind /dev "$root/dev"
mount --rbind /proc "$root/proc"
exec /usr/sbin/chroot "$root" "$@"
`

// command returns the arguments that run one of the release's programs.
func (d Debian) command(args ...string) []string {
	if d.root() == "/" {
		return args
	}
	return append([]string{"unshare", "--mount", "sh", "-c", enterScript, "enter", d.root(), os.TempDir()}, args...)
}

// ids returns the user and group of one of the release's system accounts.
func (d Debian) ids(account string) (uid, gid int, err error) {
	passwd, err := os.ReadFile(filepath.Join(d.root(), "etc/passwd"))
	for line := range strings.Lines(string(passwd)) {
		if fields := strings.Split(line, ":"); len(fields) > 3 && fields[0] == account {
			_, err = fmt.Sscan(fields[2]+" "+fields[3], &uid, &gid)
			return uid, gid, err
		}
	}
	return 0, 0, cmp.Or(err, fmt.Errorf("Debian %s has no account %s", d.orDefault(), account))
}

// makeDirsFor makes directories that belong to a system account.
func (d Debian) makeDirsFor(account string, dirs ...string) error {
	uid, gid, err := d.ids(account)
	for _, dir := range dirs {
		if err == nil {
			err = os.MkdirAll(dir, 0o755)
		}
		if err == nil {
			err = os.Chown(dir, uid, gid)
		}
	}
	return err
}

// ToolArgs returns the command line of one of the server's own tools, such as
// doveadm or ctl_mboxlist, with the server's configuration.
func (s *Server) ToolArgs(tool string, args ...string) []string {
	if s.cyrus {
		return s.Debian.command(append([]string{filepath.Join(cyrusBin, tool), "-C", s.Config}, args...)...)
	}
	return s.Debian.command(append([]string{"/usr/bin/" + tool, "-c", s.Config}, args...)...)
}

// Tool is [Server.ToolArgs] as a command.
func (s *Server) Tool(tool string, args ...string) *exec.Cmd {
	line := s.ToolArgs(tool, args...)
	return exec.Command(line[0], line[1:]...)
}

// IsDovecot24 reports whether the server is a Dovecot from Debian 13.
func (s *Server) IsDovecot24() bool {
	return s.Debian.orDefault() == Debian13 && filepath.Base(s.Config) == "dovecot.conf"
}
