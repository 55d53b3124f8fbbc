package config

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/textfile"
	"github.com/imapproxy/imapproxy/routing"
)

const maxSecretBytes = 64 << 10

// A Credential is the login of a master or an administrator. Its password is only ever in a file of its own.
type Credential struct {
	User         string `json:"user"`
	PasswordFile string `json:"password_file"`
	// Password is filled in by Load, and by [Config.Login].
	Password string `json:"-"`
	// Missing is why Load could not open the file. A proxy's host need not hold
	// the secrets that only commands use.
	Missing error `json:"-"`
}

// Check reports a missing key.
func (c *Credential) Check() error {
	if c.User == "" || c.PasswordFile == "" {
		return errors.New("needs both user and password_file")
	}
	return nil
}

// Login reads one login from its file.
func (c *Config) Login(name string) (Credential, error) {
	credential, ok := c.Credentials[name]
	if !ok {
		return Credential{}, fmt.Errorf("%q is not among the file's credentials", name)
	}
	var err error
	if credential.Password, err = readPassword(c.Path(credential.PasswordFile)); err != nil {
		return Credential{}, fmt.Errorf("credentials: %s: password_file: %w", name, err)
	}
	return credential, nil
}

// CheckMasterSecrets fails if Load could not open the secret of a backend's
// master. Load checks this itself only for a cluster that is in the file.
func (c *Config) CheckMasterSecrets(table *routing.Table) error {
	for _, b := range table.Backends() {
		if err := c.Credentials[b.Master].Missing; err != nil {
			return fmt.Errorf("the master of backend %s: %w", b.Name, err)
		}
	}
	return nil
}

// AdminToken reads the token of the HTTP API. It is empty if there is none.
func (c *Config) AdminToken() (string, error) {
	token, err := readToken(c.Admin.TokenFile)
	if err != nil {
		return "", fmt.Errorf("admin: token_file: %w", err)
	}
	return token, nil
}

func (c *Config) readSecrets() error {
	for i, pair := range c.TLS.Certificates {
		if _, err := tls.LoadX509KeyPair(pair.Cert, pair.Key); err != nil {
			return fmt.Errorf("tls: certificates: %d: %w", i, err)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(c.Credentials)) {
		login, err := c.Login(name)
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) {
			login = c.Credentials[name]
			login.Missing = err
		} else if err != nil {
			return err
		}
		c.Credentials[name] = login
	}
	if c.Cluster != nil {
		for _, name := range slices.Sorted(maps.Keys(c.Cluster.Backends)) {
			if err := c.Credentials[c.Cluster.Backends[name].Master].Missing; err != nil {
				return err
			}
		}
	}
	var err error
	if c.Replicator.Secret, err = c.Replicator.ReadSecret(); err != nil {
		return err
	}
	c.Admin.Token, err = c.AdminToken()
	return err
}

// ReadSecret returns the one line of a file.
func ReadSecret(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxSecretBytes+1))
	if err != nil {
		return "", err
	}
	if len(data) > maxSecretBytes {
		return "", fmt.Errorf("%s is larger than %d bytes", path, maxSecretBytes)
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	lines := slices.DeleteFunc(strings.Split(text, "\n"), func(line string) bool { return strings.TrimSpace(line) == "" })
	if len(lines) != 1 {
		return "", fmt.Errorf("%s has %d lines of text; it must hold the secret alone, on one line", path, len(lines))
	}
	return lines[0], nil
}

// readPassword will not guess whether a space at either end is meant.
func readPassword(path string) (string, error) {
	password, err := ReadSecret(path)
	if strings.TrimSpace(password) != password {
		return "", fmt.Errorf("%s has a space before or after the password; remove it", path)
	}
	return password, err
}

// readToken reads a secret that travels in an HTTP header. An empty path gives none.
func readToken(path string) (string, error) {
	if path == "" {
		return "", nil
	}
	token, err := ReadSecret(path)
	return strings.TrimSpace(token), err
}
