package guides

import (
	"crypto/tls"
	"io"
	"net"
	"testing"

	"github.com/imapproxy/imapproxy/test/rig"
)

// terminateTLS stands in for stunnel in front of target, and returns its own address.
func (s *site) terminateTLS(t *testing.T, target string) string {
	issued := s.ca.Issue(t)
	certificate, err := tls.LoadX509KeyPair(issued.CertFile, issued.KeyFile)
	rig.NoError(t, err)
	listener, err := tls.Listen("tcp", "127.0.0.1:0", &tls.Config{Certificates: []tls.Certificate{certificate}})
	rig.NoError(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	forward := func(to, from net.Conn) {
		_, _ = io.Copy(to, from)
		_ = to.Close()
	}
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			if server, err := net.Dial("tcp", target); err != nil {
				_ = client.Close()
			} else {
				go forward(client, server)
				go forward(server, client)
			}
		}
	}()
	return listener.Addr().String()
}
