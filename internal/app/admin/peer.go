package admin

import (
	"bufio"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"math/big"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"sync"
	"syscall"
	"time"

	"golang.org/x/crypto/argon2"
	"golang.org/x/net/netutil"
)

// Anyone with a proxy's Consul token can write a registration, so a registered address is not trusted.
// Each process serves the API on a Unix socket of its own, over TLS with a key that is derived from the
// admin token. GET /peer tunnels to that socket, which also reaches a process that gave up admin.address
// in an upgrade. A client sends the token only after the handshake has proved that the peer has it already.

const (
	peerProtocol = "imapproxy-peer"
	// These parameters of Argon2id make it expensive to guess a weak token from the public key.
	peerKeyPasses, peerKeyKiB = 2, 19 << 10
	// peerTimeout limits the connection to a peer, up to the handshake.
	peerTimeout        = 3 * time.Second
	maxPeerConnections = 64
	maxUpgradeBytes    = 8 << 10
)

// errProcessExited means that a registration is stale: its process has no sessions.
var errProcessExited = errors.New("the process has exited")

func deriveCertificate(token string) (*tls.Certificate, error) {
	seed := argon2.IDKey([]byte(token), []byte(peerProtocol), peerKeyPasses, peerKeyKiB, 1, ed25519.SeedSize)
	key, template := ed25519.NewKeyFromSeed(seed), &x509.Certificate{SerialNumber: big.NewInt(1)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	leaf, err := x509.ParseCertificate(der)
	return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: leaf}, err
}

// A certificateCache holds the certificate of the most recent token.
type certificateCache struct {
	mu          sync.Mutex
	token       string
	certificate *tls.Certificate
}

func (c *certificateCache) get(token string) (*tls.Certificate, error) {
	if token == "" {
		return nil, errors.New("admin.token_file is not set")
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.token != token {
		certificate, err := deriveCertificate(token)
		if err != nil {
			return nil, err
		}
		c.token, c.certificate = token, certificate
	}
	return c.certificate, nil
}

func formatSocketName(pid int) string {
	name := peerProtocol + "-" + strconv.Itoa(pid)
	if runtime.GOOS != "linux" {
		return filepath.Join(os.TempDir(), name)
	}
	// Containers can share the abstract socket namespace, and have equal PIDs.
	pidNamespace, _ := os.Readlink("/proc/self/ns/pid")
	return "@" + name + "-" + pidNamespace
}

// ServePeers serves this process's API to each [ClusterClient], until stop is called.
func ServePeers(options Options) (stop func(), err error) {
	listener, err := new(net.ListenConfig).Listen(context.Background(), "unix", formatSocketName(os.Getpid()))
	if err != nil {
		return nil, fmt.Errorf("listen for other proxies' session requests: %w", err)
	}
	// Traces last as long as the sessions do, and then end cleanly.
	stopping := make(chan struct{})
	options.Stopping = stopping
	server, certificates := New(options), new(certificateCache)
	config := &tls.Config{
		MinVersion:     tls.VersionTLS13,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return certificates.get(options.Token()) },
	}
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.Serve(tls.NewListener(netutil.LimitListener(listener, maxPeerConnections), config)) })
	return func() {
		close(stopping)
		// The request that kicked the last session of a draining process still needs its reply.
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		_ = server.Shutdown(ctx)
		_ = server.Close()
		serving.Wait()
	}, nil
}

// serveTunnel connects the request's connection to the socket of the process that host and pid name.
func serveTunnel(w http.ResponseWriter, r *http.Request) {
	pid, err := strconv.ParseInt(r.URL.Query().Get("pid"), 10, 32)
	if err != nil || pid <= 0 || r.Header.Get("Upgrade") != peerProtocol {
		http.Error(w, "expected a positive pid and Upgrade: "+peerProtocol, http.StatusBadRequest)
		return
	}
	if host, _ := os.Hostname(); host != r.URL.Query().Get("host") {
		http.Error(w, "host is not this machine", http.StatusMisdirectedRequest)
		return
	}
	process, err := (&net.Dialer{Timeout: peerTimeout}).DialContext(r.Context(), "unix", formatSocketName(int(pid)))
	if err != nil {
		status := http.StatusBadGateway
		if errors.Is(syscall.Kill(int(pid), 0), syscall.ESRCH) {
			status = http.StatusGone
		}
		http.Error(w, "cannot connect to the process", status)
		return
	}
	defer process.Close()
	client, buffered, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return
	}
	deadline := time.Now().Add(maxTrace + writeTimeout)
	_, _ = client.SetDeadline(deadline), process.SetDeadline(deadline)
	_, _ = io.WriteString(client, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: "+peerProtocol+"\r\n\r\n")
	var copying sync.WaitGroup
	copying.Go(func() {
		_, _ = io.Copy(process, buffered)
		_ = process.Close()
	})
	_, _ = io.Copy(client, process)
	_ = client.Close()
	copying.Wait()
}

// newPeerClient returns a client for the process pid on host, through the admin listener at address.
func newPeerClient(address, host string, pid int, token string, certificates *certificateCache) *Client {
	expected, keyErr := certificates.get(token) // The derivation is slow on purpose, so it precedes the timeout of any request.
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		if keyErr != nil {
			return nil, keyErr
		}
		conn, err := (&net.Dialer{Timeout: peerTimeout}).DialContext(ctx, "tcp", address)
		if err != nil {
			return nil, err
		}
		_ = conn.SetDeadline(time.Now().Add(peerTimeout))
		secured := tls.Client(conn, newPinnedConfig(expected))
		if err = requestTunnel(conn, host, pid); err == nil {
			_ = conn.SetDeadline(time.Now().Add(writeTimeout)) // The peer derives its key during its first handshake.
			err = secured.HandshakeContext(ctx)
		}
		if err != nil {
			_ = conn.Close()
			return nil, err
		}
		return secured, conn.SetDeadline(time.Time{})
	}
	return newClient(&url.URL{Scheme: "https", Host: address, Path: "/"}, token, &http.Transport{DialTLSContext: dial, DisableKeepAlives: true})
}

func newPinnedConfig(expected *tls.Certificate) *tls.Config {
	return &tls.Config{
		MinVersion:         tls.VersionTLS13,
		InsecureSkipVerify: true, //nolint:gosec // VerifyConnection pins the key.
		VerifyConnection: func(state tls.ConnectionState) error {
			if key, ok := state.PeerCertificates[0].PublicKey.(ed25519.PublicKey); !ok || !key.Equal(expected.Leaf.PublicKey) {
				return errors.New("it has a different admin token")
			}
			return nil
		},
	}
}

func requestTunnel(conn net.Conn, host string, pid int) error {
	query := url.Values{"host": {host}, "pid": {strconv.Itoa(pid)}}
	if _, err := fmt.Fprintf(conn, "GET /peer?%s HTTP/1.1\r\nHost: %s\r\nConnection: Upgrade\r\nUpgrade: %s\r\n\r\n", query.Encode(), conn.RemoteAddr(), peerProtocol); err != nil {
		return err
	}
	// No byte is left in the buffer, since a TLS server sends nothing before the ClientHello.
	response, err := http.ReadResponse(bufio.NewReader(io.LimitReader(conn, maxUpgradeBytes)), nil)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	switch response.StatusCode {
	case http.StatusSwitchingProtocols:
		return nil
	case http.StatusGone:
		return errProcessExited
	}
	return fmt.Errorf("GET /peer: status %d %s", response.StatusCode, http.StatusText(response.StatusCode))
}
