package backend_test

import (
	"crypto/tls"
	"io"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/metrics"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/memcluster"
)

// startTLSBackend returns the entry of a server with implicit TLS, and a channel with each handshake's DidResume.
func startTLSBackend(t *testing.T, ca *lab.CA, version uint16) (*routing.Backend, <-chan bool) {
	didResume := make(chan bool, 1)
	ln := tls.NewListener(memcluster.Listen(t), &tls.Config{
		Certificates: []tls.Certificate{ca.Issue(t, "localhost").TLS}, MinVersion: version, MaxVersion: version,
		VerifyConnection: func(state tls.ConnectionState) error {
			didResume <- state.DidResume
			return nil
		},
	})
	go func() {
		for conn, err := ln.Accept(); err == nil; conn, err = ln.Accept() {
			lab.Script{}.Serve(t.Context(), conn, io.Discard)
			_ = conn.Close()
		}
	}()
	address := ln.Addr().String()
	return &routing.Backend{Name: address, Address: address, TLS: routing.TLSImplicit, ServerName: "localhost", CAFile: ca.File}, didResume
}

func TestTLSSessionOfEachBackendIsResumed(t *testing.T) {
	ca, options := lab.NewCA(t), backend.ToolOptions("")
	registry := backend.NewRegistry(metrics.New(prometheus.NewRegistry()), func(string, error) {})
	for name, dialBackend := range map[string]func(*routing.Backend) (*backend.Conn, error){
		"proxy": func(b *routing.Backend) (*backend.Conn, error) {
			return registry.Dial(t.Context(), b, options, backend.Origin{})
		},
		"command": func(b *routing.Backend) (*backend.Conn, error) { return backend.Dial(t.Context(), b, options) },
	} {
		backends := map[*routing.Backend]<-chan bool{}
		for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
			b, didResume := startTLSBackend(t, ca, version)
			backends[b] = didResume
		}
		for dialIndex := range 3 {
			for b, didResume := range backends {
				c, err := dialBackend(b)
				if err != nil {
					t.Fatal(err)
				}
				c.Close()
				if got, expected := <-didResume, dialIndex > 0; got != expected {
					t.Errorf("%s, connection %d: DidResume is %v, expected %v", name, dialIndex, got, expected)
				}
			}
		}
		for b := range backends {
			b.CAFile = lab.NewCA(t).File
			if c, err := dialBackend(b); err == nil {
				c.Close()
				t.Errorf("%s: a session outlived the ca_file that verified it", name)
			}
		}
	}
}
