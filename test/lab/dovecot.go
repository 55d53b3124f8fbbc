package lab

import (
	"cmp"
	_ "embed"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"text/template"
)

// DovecotOptions says how a Dovecot differs from a plain one, which has the
// namespaces "", "user/" and "shared/", ACLs, quotas and metadata.
type DovecotOptions struct {
	Delimiter    string            // "/" by default
	Prefix       string            // of the personal namespace, such as "INBOX."
	Quota        string            // for each user, such as "100K"; "10G" by default
	Users        map[string]string // passwords of more users, for this server alone
	NoPasswords  bool              // only Master and Users can log in
	Certificate  *Certificate      // for STARTTLS on Addr, and implicit TLS on TLSAddr
	StorageOf    *Server           // serve the same mail as this other Dovecot
	Endpoints    bool              // LMTP, POP3 and ManageSieve too
	Relay        string            // if set, run submission on SubmissionAddr, and relay its mail to this SMTP address
	Control      bool              // doveadm's HTTP API on ControlAddr. It lists only Users and those from Server.AddUser
	OnlyUsers    bool              // with Control: no other user exists, not even for Master
	NoFiles      bool              // with Control on 2.4: leave doveadm fs unconfigured
	Stock        bool              // keep the login penalty and the connection limit, and trust no network
	MasterRights bool              // leave out acl_user and master_user, so that a master login has the rights of the master
	Anonymous    bool              // SASL ANONYMOUS, and ACLs for "anyone"
	Format       string            // of the users' own mail: "maildir" by default, "mbox" or "sdbox"
	Production   bool              // mdbox, compression, encryption, quota rules, a global ACL, virtual mailboxes, lazy_expunge and fsync
	Plugins      string            // more of mail_plugins, on 2.3
	PassdbFields string            // on 2.3: override_fields for Users, whose entry a master login then gets too
	Debian       Debian            // which decides between 2.3 and 2.4
	Extra        string            // more of dovecot.conf; a later setting wins
	Extra24      string            // what 2.4 gets in place of Extra, if it needs other words
}

var (
	//go:embed dovecot-2.3.conf.tmpl
	dovecot23Config string
	//go:embed dovecot-2.4.conf.tmpl
	dovecot24Config string
)

// StartDovecot starts a Dovecot for one test. [Shared] is cheaper.
func StartDovecot(t testing.TB, options DovecotOptions) *Server {
	t.Helper()
	requireDovecot(t, options)
	s, err := startDovecot(options)
	return s.bindToTest(t, err)
}

func requireDovecot(t testing.TB, options DovecotOptions) {
	t.Helper()
	options.Debian.requireFile(t, "/usr/lib/dovecot/imap", "dovecot-imapd")
	if options.Endpoints {
		options.Debian.requireFile(t, "/usr/lib/dovecot/lmtp", "dovecot-lmtpd")
		options.Debian.requireFile(t, "/usr/lib/dovecot/pop3", "dovecot-pop3d")
		options.Debian.requireFile(t, "/usr/lib/dovecot/managesieve", "dovecot-managesieved")
	}
	if options.Relay != "" {
		options.Debian.requireFile(t, "/usr/lib/dovecot/submission", "dovecot-submissiond")
	}
	requireRoot(t, "Dovecot")
}

func startDovecot(options DovecotOptions) (*Server, error) {
	s, err := newServer("dovecot", options.Users, options.Certificate != nil)
	if err == nil && options.Endpoints {
		err = s.reserveEndpoints()
	}
	if err == nil && options.Relay != "" {
		s.SubmissionAddr, err = s.reserveAddr()
	}
	if err != nil {
		return s, err
	}
	common, err := commonAccounts()
	if err != nil {
		return s, err
	}
	if options.Control {
		if s.ControlAddr, err = s.reserveAddr(); err != nil {
			return s, err
		}
	}
	s.Delimiter = cmp.Or(options.Delimiter, "/")
	s.Personal, s.OtherUsers, s.Shared = options.Prefix, "user"+s.Delimiter, "shared"+s.Delimiter
	s.Config = filepath.Join(s.dir, "dovecot.conf")
	s.Debian = options.Debian.orDefault()
	s.args = s.Debian.command("/usr/sbin/dovecot", "-F", "-c", s.Config)
	config := dovecot23Config
	if options.Production {
		options.Format = cmp.Or(options.Format, "mdbox")
		if err := s.writeProductionFiles(); err != nil {
			return s, err
		}
	}
	if options.Format = cmp.Or(options.Format, "maildir"); s.Debian == Debian13 {
		config, options.Extra = dovecot24Config, cmp.Or(options.Extra24, options.Extra)
	}

	storage := cmp.Or(options.StorageOf, s).dir
	mail, public := filepath.Join(storage, "mail"), filepath.Join(storage, "public")
	err = errors.Join(
		s.Debian.makeDirsFor("nobody", mail, public),
		writeFile(filepath.Join(public, "dovecot-acl"), "authenticated lrwstipekxa\n"),
		writeFile(filepath.Join(s.dir, "masters"), Master+":{PLAIN}"+MasterPassword+"\n"),
		writeTemplate(s.Config, config, struct {
			Options                        DovecotOptions
			Server                         *Server
			Dir, Mail, Public, CommonUsers string
			ReusesProcesses                bool
		}{options, s, s.dir, mail, public, common.dir, os.Getenv("IMAPPROXY_TEST_REUSE_PROCESSES") != "" && !options.Stock && !options.Production}),
	)
	if err != nil {
		return s, err
	}
	return s, s.start()
}

func writeTemplate[T any](path, text string, data T) error {
	parsed, err := template.New(filepath.Base(path)).Funcs(template.FuncMap{"port": Port}).Parse(text)
	if err != nil {
		return err
	}
	var content strings.Builder
	if err := parsed.Execute(&content, data); err != nil {
		return err
	}
	return writeFile(path, content.String())
}
