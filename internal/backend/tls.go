package backend

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/imapproxy/imapproxy/routing"
)

// caFileTTL is how long a CA file is used before it is read again.
const caFileTTL = time.Minute

// A tlsConfigCache keeps one server's configuration from one connection to the
// next, and with it the TLS session to resume.
type tlsConfigCache struct {
	mu       sync.Mutex
	config   *tls.Config
	key      [4]string // what config was built from
	loadedAt time.Time
}

func (c *tlsConfigCache) get(b *routing.Backend, baseDir string) (*tls.Config, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if key := [4]string{b.TLS, b.ServerName, b.CAFile, baseDir}; c.key != key || time.Since(c.loadedAt) > caFileTTL {
		config, err := TLSConfig(b, baseDir)
		if err != nil {
			return nil, &Error{b.Name, err}
		}
		c.config, c.key, c.loadedAt = config, key, time.Now()
	}
	return c.config, nil
}

// TLSConfig returns how a backend's certificate is verified, or nil for a backend without TLS.
func TLSConfig(b *routing.Backend, baseDir string) (*tls.Config, error) {
	if b.TLS == routing.TLSNone {
		return nil, nil //nolint:nilnil // No configuration is a valid one.
	}
	host, _, _ := net.SplitHostPort(b.Address)
	config := &tls.Config{
		ServerName: cmp.Or(b.ServerName, host), MinVersion: tls.VersionTLS12,
		ClientSessionCache: tls.NewLRUClientSessionCache(1),
		// Without the hybrids of NIST curves, the first key shares are for X25519, which costs a server far less than P-384.
		CurvePreferences: []tls.CurveID{tls.X25519MLKEM768, tls.X25519, tls.CurveP256, tls.CurveP384, tls.CurveP521},
	}
	if path := b.CAFile; path != "" {
		if !filepath.IsAbs(path) {
			path = filepath.Join(baseDir, path)
		}
		pem, err := os.ReadFile(filepath.Clean(path))
		if err != nil {
			return nil, fmt.Errorf("ca_file: %w", err)
		}
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("ca_file: %s holds no PEM certificate", path)
		}
	}
	return config, nil
}
