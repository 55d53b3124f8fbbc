package lab

import (
	"encoding/base64"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
)

// The logins that every server knows, beside alice, bob and carol.
const (
	Password       = "pass"   // of every ordinary user
	Master         = "proxy"  // may act for anyone, by SASL authorization identity
	MasterPassword = "secret" // of Master and of Admin
	Admin          = "cyrus"  // Cyrus's administrator
)

// Credentials is the section of a configuration file for the master and for both
// kinds of [Server.Control]. The file master.secret must hold [MasterPassword].
const Credentials = `credentials:
  cluster: {user: proxy, password_file: master.secret}
  doveadm: {user: doveadm, password_file: master.secret}
  cyrus: {user: cyrus, password_file: master.secret}
`

var serial atomic.Int64

// newUniqueName returns names of one length, so that none is the start of another.
func newUniqueName(prefix string) string { return fmt.Sprintf("%s%05d", prefix, serial.Add(1)) }

// NewUser returns the name of a user with no mail and the password [Password],
// whom every server knows, whether it is running or starts later.
func NewUser(t testing.TB) string {
	t.Helper()
	name := newUniqueName("u")
	AddUser(t, name, Password)
	return name
}

// AddUser makes a login known to every server. Keep the name unique by building
// it on one from [NewUser], as in NewUser(t)+"@example.org".
func AddUser(t testing.TB, name, password string) {
	t.Helper()
	common, err := commonAccounts()
	must(t, err)
	must(t, common.add(name, password))
}

var commonAccounts = sync.OnceValues(func() (*accounts, error) {
	dir, err := workspaceDir("users")
	if err != nil {
		return nil, err
	}
	return newAccounts(dir, map[string]string{"alice": Password, "bob": Password, "carol": Password})
})

// accounts is a password database. Dovecot reads it from a directory, with a
// file for each user because it would take a second to notice a change to one
// file for all. Cyrus asks over a socket: see saslauthd.go.
type accounts struct {
	dir       string
	passwords sync.Map
}

func newAccounts(dir string, passwords map[string]string) (*accounts, error) {
	a := &accounts{dir: dir}
	if err := writeFile(filepath.Join(dir, "all"), ""); err != nil {
		return nil, err
	}
	for name, password := range passwords {
		if err := a.add(name, password); err != nil {
			return nil, err
		}
	}
	return a, nil
}

func (a *accounts) add(name, password string) error {
	if _, known := a.passwords.Swap(name, password); !known {
		if err := a.appendToUserList(name); err != nil {
			return err
		}
	}
	line := name + ":{PLAIN.BASE64}" + base64.StdEncoding.EncodeToString([]byte(password)) + "\n"
	return writeFile(filepath.Join(a.dir, name+".passwd"), line)
}

// appendToUserList adds a name to the file from which a Dovecot with Control lists its users.
func (a *accounts) appendToUserList(name string) error {
	file, err := os.OpenFile(filepath.Join(a.dir, "all"), os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	_, err = file.WriteString(name + ":::::::\n")
	return errors.Join(err, file.Close())
}

func (a *accounts) verify(name, password string) bool {
	known, ok := a.passwords.Load(name)
	return ok && known == password
}
