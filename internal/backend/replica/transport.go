package replica

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"math/big"
	"net"
	"net/http"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/imapproxy/imapproxy/routing"
)

const (
	// maxRequestBytes holds a notification of maxPending trees, and maxReplyBytes the checkpoints of a large tree.
	maxRequestBytes = 16 << 20
	maxReplyBytes   = 64 << 20
	connectTimeout  = 5 * time.Second
	// pingInterval is the silence after which either side tests the connection.
	pingInterval = 10 * time.Second
	// maxClients limits the replicators to which connections are kept.
	maxClients = 256
)

// newTLSConfig returns a configuration with which each side proves that it knows secret and
// the replicator's ID. The ID is in Consul, so without a secret only those who may read Consul can.
func newTLSConfig(secret, id string) (*tls.Config, error) {
	seed, err := hkdf.Key(sha256.New, []byte(secret+"\x00"+id), nil, "imapproxy replicator", ed25519.SeedSize)
	if err != nil {
		return nil, err
	}
	key := ed25519.NewKeyFromSeed(seed)
	template := &x509.Certificate{SerialNumber: big.NewInt(1)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	return &tls.Config{
		MinVersion: tls.VersionTLS13, NextProtos: []string{"h2"}, ClientAuth: tls.RequireAnyClientCert,
		Certificates:       []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: key}},
		InsecureSkipVerify: true, //nolint:gosec // VerifyConnection pins the key.
		VerifyConnection: func(state tls.ConnectionState) error {
			if peer, _ := state.PeerCertificates[0].PublicKey.(ed25519.PublicKey); !peer.Equal(key.Public()) {
				return errors.New("the peer has another replicator.secret_file")
			}
			return nil
		},
	}, err
}

// Listen serves handle at address, or on any port of its host if that is in use. It returns the value for the process's leases.
func Listen(address, secret string, handle Handler) (self routing.Replicator, stop func(), err error) {
	self = routing.Replicator{ID: rand.Text(), PID: os.Getpid()}
	if self.Host, err = os.Hostname(); err != nil {
		return self, nil, err
	}
	config, err := newTLSConfig(secret, self.ID)
	if err != nil {
		return self, nil, err
	}
	host, _, _ := net.SplitHostPort(address)
	listener, err := net.Listen("tcp", address)
	if errors.Is(err, syscall.EADDRINUSE) {
		listener, err = net.Listen("tcp", net.JoinHostPort(host, "0"))
	}
	if err != nil {
		return self, nil, fmt.Errorf("replicator.address: %w", err)
	}
	if host == "" || net.ParseIP(host).IsUnspecified() {
		host = self.Host
	}
	_, port, _ := net.SplitHostPort(listener.Addr().String())
	self.Address = net.JoinHostPort(host, port)

	server := &http.Server{
		TLSConfig: config, ReadHeaderTimeout: connectTimeout, HTTP2: &http.HTTP2Config{SendPingTimeout: pingInterval}, ErrorLog: log.New(io.Discard, "", 0),
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			var request Request
			reply := Reply{}
			if err := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxRequestBytes)).Decode(&request); err != nil {
				reply.Error = "decode the request: " + err.Error()
			} else {
				reply = handle(r.Context(), request)
			}
			_ = json.NewEncoder(w).Encode(reply) // It fails only when the client has gone.
		}),
	}
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.ServeTLS(listener, "", "") }) // It ends only by stop.
	return self, func() {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		_ = server.Shutdown(ctx) // It lets the last replies out.
		_ = server.Close()
		serving.Wait()
	}, nil
}

// A Client sends requests to replicators. It is safe for concurrent use.
type Client struct {
	// Secret is the content of replicator.secret_file, or empty.
	Secret string

	mu         sync.Mutex
	transports map[string]*http.Transport // by the replicator's ID
}

func (c *Client) getTransport(to *routing.Replicator) (*http.Transport, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if transport := c.transports[to.ID]; transport != nil {
		return transport, nil
	}
	host, _, _ := net.SplitHostPort(to.Address)
	if own, _ := os.Hostname(); net.ParseIP(host).IsLoopback() && own != to.Host {
		return nil, fmt.Errorf("it listens only on the loopback interface of %s; set replicator.address there", to.Host)
	}
	config, err := newTLSConfig(c.Secret, to.ID)
	if err != nil {
		return nil, err
	}
	if c.transports == nil || len(c.transports) >= maxClients {
		c.transports = map[string]*http.Transport{}
	}
	c.transports[to.ID] = &http.Transport{
		DialContext: (&net.Dialer{Timeout: connectTimeout}).DialContext, TLSClientConfig: config, TLSHandshakeTimeout: connectTimeout,
		ForceAttemptHTTP2: true, HTTP2: &http.HTTP2Config{SendPingTimeout: pingInterval}, IdleConnTimeout: time.Minute,
	}
	return c.transports[to.ID], nil
}

// Send is a [Sender].
func (c *Client) Send(ctx context.Context, to *routing.Replicator, request Request) (reply Reply, err error) {
	transport, err := c.getTransport(to)
	if err != nil {
		return reply, err
	}
	body, err := json.Marshal(request)
	if err != nil {
		return reply, err
	}
	httpRequest, err := http.NewRequestWithContext(ctx, http.MethodPost, "https://"+to.Address+"/v1", bytes.NewReader(body))
	if err != nil {
		return reply, err
	}
	response, err := transport.RoundTrip(httpRequest)
	if err != nil {
		return reply, err
	}
	defer response.Body.Close()
	err = json.NewDecoder(io.LimitReader(response.Body, maxReplyBytes)).Decode(&reply)
	return reply, err
}

// Close drops the idle connections.
func (c *Client) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, transport := range c.transports {
		transport.CloseIdleConnections()
	}
}
