package daemon

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/config"
)

// certificatePoll is how often the certificates' files are looked at. Polling
// follows a renewal by any means: a write, a rename, or a symbolic link that is
// swapped somewhere along the path, as certbot and Kubernetes do.
const certificatePoll = time.Second

// A keyPair is a certificate that follows its files.
type keyPair struct {
	files   config.Certificate
	current atomic.Pointer[tls.Certificate]

	// These belong to the goroutine that refreshes the pair.
	loaded  [2]os.FileInfo
	failure string
}

// refresh loads the files if they have changed. After an error the pair keeps
// its last good certificate.
func (p *keyPair) refresh() (changed bool, err error) {
	var now [2]os.FileInfo
	for i, path := range []string{p.files.Cert, p.files.Key} {
		if now[i], err = os.Stat(path); err != nil {
			return false, err
		}
	}
	if slices.EqualFunc(p.loaded[:], now[:], sameContent) {
		return false, nil
	}
	certificate, err := tls.LoadX509KeyPair(p.files.Cert, p.files.Key)
	if err != nil {
		return false, err
	}
	p.loaded = now
	p.current.Store(&certificate)
	return true, nil
}

func sameContent(a, b os.FileInfo) bool {
	return os.SameFile(a, b) && a.Size() == b.Size() && a.ModTime().Equal(b.ModTime())
}

func loadKeyPairs(files []config.Certificate) ([]*keyPair, error) {
	pairs := make([]*keyPair, len(files))
	for i := range files {
		pairs[i] = &keyPair{files: files[i]}
		if _, err := pairs[i].refresh(); err != nil {
			return nil, fmt.Errorf("certificate %s: %w", files[i].Cert, err)
		}
	}
	return pairs, nil
}

// certificates holds what the listeners present.
type certificates struct {
	pairs atomic.Pointer[[]*keyPair]

	// config lasts as long as the process. It holds the keys of the session
	// tickets, so clients resume on any listener, and across a reload.
	config *tls.Config
}

func newCertificates() *certificates {
	c := new(certificates)
	c.set(nil)
	c.config = &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: c.choose}
	return c
}

func (c *certificates) set(pairs []*keyPair) { c.pairs.Store(&pairs) }
func (c *certificates) all() []*keyPair      { return *c.pairs.Load() }

// choose prefers a certificate for the very name that the client asked for,
// then a wildcard, then the first.
func (c *certificates) choose(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	pairs := c.all()
	if len(pairs) == 0 {
		return nil, errors.New("no certificate is configured")
	}
	isAsked := func(name string) bool { return strings.EqualFold(name, hello.ServerName) }
	var usable *tls.Certificate
	for _, pair := range pairs {
		certificate := pair.current.Load()
		switch {
		case hello.SupportsCertificate(certificate) != nil:
		case slices.ContainsFunc(certificate.Leaf.DNSNames, isAsked):
			return certificate, nil
		case usable == nil:
			usable = certificate
		}
	}
	if usable == nil {
		usable = pairs[0].current.Load()
	}
	return usable, nil
}

// follow keeps the certificates current until ctx ends.
func (c *certificates) follow(ctx context.Context, log *zap.Logger) {
	ticker := time.NewTicker(certificatePoll)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		for _, pair := range c.all() {
			pair.refreshAndLog(log)
		}
	}
}

func (p *keyPair) refreshAndLog(log *zap.Logger) {
	changed, err := p.refresh()
	if err != nil {
		if err.Error() != p.failure {
			log.Error("keeping the old certificate", zap.String("file", p.files.Cert), zap.Error(err))
		}
		p.failure = err.Error()
		return
	}
	p.failure = ""
	if changed {
		log.Info("certificate reloaded", zap.String("file", p.files.Cert), zap.Time("expires", p.current.Load().Leaf.NotAfter))
	}
}
