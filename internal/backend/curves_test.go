package backend

import (
	"crypto/tls"
	"crypto/x509"
	"net/http/httptest"
	"testing"

	"github.com/imapproxy/imapproxy/routing"
)

func TestAServerWithoutHybridCurvesGetsAKeyShareForX25519(t *testing.T) {
	server := httptest.NewUnstartedServer(nil)
	server.TLS = &tls.Config{CurvePreferences: []tls.CurveID{tls.CurveP384, tls.X25519}}
	server.StartTLS()
	defer server.Close()
	config, err := TLSConfig(&routing.Backend{Address: server.Listener.Addr().String(), TLS: routing.TLSImplicit}, "")
	if err != nil {
		t.Fatal(err)
	}
	config.RootCAs = x509.NewCertPool()
	config.RootCAs.AddCert(server.Certificate())
	conn, err := tls.Dial("tcp", server.Listener.Addr().String(), config)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	if state := conn.ConnectionState(); state.CurveID != tls.X25519 || state.HelloRetryRequest {
		t.Errorf("the curve is %s, and HelloRetryRequest is %v", state.CurveID, state.HelloRetryRequest)
	}
}
