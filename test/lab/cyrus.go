package lab

import (
	"cmp"
	_ "embed"
	"errors"
	"os"
	"path/filepath"
	"testing"
)

const (
	cyrusBin   = "/usr/lib/cyrus/bin"
	cyrusRealm = "lab"
)

// CyrusOptions says how a Cyrus differs from a plain one, which has the
// namespaces "", "Other Users/" and "Shared Folders/". A user's INBOX is made at
// the first login.
type CyrusOptions struct {
	Classic        bool              // the namespaces "INBOX.", "user." and ""
	Delimiter      string            // "." by default if Classic, and otherwise "/"
	VirtualDomains bool              // users may be name@domain
	Users          map[string]string // passwords of more users, for this server alone
	Admins         []string          // more administrators, with MasterPassword
	Certificate    *Certificate      // for STARTTLS on Addr, and implicit TLS on TLSAddr
	Endpoints      bool              // LMTP, POP3 and ManageSieve too
	NoAutocreate   bool              // make no INBOX at a login, as Cyrus is installed
	Production     bool              // conversations, delayed deletion and expunges, and virtual domains
	MurderRole     string            // "master", "backend" or "frontend"; see [StartMurder]
	MupdateAddr    string            // where its own mupdate listens, in a Murder
	Debian         Debian            // which decides between 3.6 and 3.10
	Extra          string            // more of imapd.conf, which allows no option twice
}

var (
	//go:embed imapd.conf.tmpl
	cyrusConfig string
	//go:embed cyrus.conf.tmpl
	cyrusServices string
)

// StartCyrus starts a Cyrus for one test. [Shared] is cheaper.
func StartCyrus(t testing.TB, options CyrusOptions) *Server {
	t.Helper()
	s, err := startCyrus(requireCyrus(t, options.Debian), options)
	return s.bindToTest(t, err)
}

// requireCyrus returns the directory of imapd. Debian's package of it conflicts
// with Dovecot's, so scripts/install-test-packages unpacks it under /opt.
func requireCyrus(t testing.TB, debian Debian) string {
	t.Helper()
	dir := cyrusBin
	if _, err := os.Stat(filepath.Join(debian.root(), dir, "imapd")); err != nil {
		dir = "/opt/cyrus-imapd" + cyrusBin
	}
	debian.requireFile(t, dir+"/imapd", "cyrus-imapd")
	requireRoot(t, "Cyrus")
	return dir
}

func startCyrus(imapdDir string, options CyrusOptions) (*Server, error) {
	s, err := newServer("cyrus", options.Users, options.Certificate != nil)
	if err == nil && options.Endpoints {
		err = s.reserveEndpoints()
	}
	if err != nil {
		return s, err
	}
	s.cyrus, s.Debian = true, options.Debian.orDefault()
	if options.Classic {
		s.Delimiter = cmp.Or(options.Delimiter, ".")
		s.Personal, s.OtherUsers = "INBOX"+s.Delimiter, "user"+s.Delimiter
	} else {
		s.Delimiter = cmp.Or(options.Delimiter, "/")
		s.OtherUsers, s.Shared = "Other Users"+s.Delimiter, "Shared Folders"+s.Delimiter
	}
	s.Config = filepath.Join(s.dir, "imapd.conf")
	services := filepath.Join(s.dir, "cyrus.conf")
	s.args = s.ToolArgs("master", "-D", "-M", services, "-p", filepath.Join(s.dir, "master.pid"))

	dirs := []string{s.dir}
	for _, name := range []string{"state", "state/db", "state/lock", "state/proc", "state/socket", "spool", "sieve"} {
		dirs = append(dirs, filepath.Join(s.dir, name))
	}
	data := struct {
		Options                                  CyrusOptions
		Server                                   *Server
		Dir, Bin, ImapdDir, Realm, Admin, Master string
	}{options, s, s.dir, cyrusBin, imapdDir, cyrusRealm, Admin, Master}
	err = errors.Join(
		s.Debian.makeDirsFor("cyrus", dirs...),
		writeTemplate(s.Config, cyrusConfig, data),
		writeTemplate(services, cyrusServices, data),
		s.checkCyrusPasswords(append([]string{Admin, Master}, options.Admins...)),
	)
	if err != nil {
		return s, err
	}
	return s, s.start()
}

func (s *Server) checkCyrusPasswords(privileged []string) error {
	common, err := commonAccounts()
	if err != nil {
		return err
	}
	for _, name := range privileged {
		if err := s.accounts.add(name, MasterPassword); err != nil {
			return err
		}
	}
	stop, err := serveSaslauthd(filepath.Join(s.dir, "saslauthd"), func(name, password string) bool {
		return s.accounts.verify(name, password) || common.verify(name, password)
	})
	if stop != nil {
		s.cleanups = append(s.cleanups, stop)
	}
	return err
}
