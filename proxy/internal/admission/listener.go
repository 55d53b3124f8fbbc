package admission

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/pires/go-proxyproto"
	"github.com/pires/go-proxyproto/tlvparse"
)

// A Listener describes how the clients of one address are let in. Package proxy
// documents its fields.
type Listener struct {
	TLS            *tls.Config
	ImplicitTLS    bool
	InsecureAuth   bool
	ProxyFrom      []netip.Prefix
	Protocol       string
	AllowFrom      []netip.Prefix
	TrustedClients []netip.Prefix
}

// Endpoints are the two ends of a client's connection. They are zero for a
// connection that is not TCP.
type Endpoints struct {
	Client, Local netip.AddrPort
	// HasOffloadedTLS is set if the PROXY header says that the client's connection to the balancer has TLS.
	HasOffloadedTLS bool
}

// EndpointsOf returns the ends of a connection as the socket has them.
func EndpointsOf(nc net.Conn) Endpoints {
	return Endpoints{Client: addrPort(nc.RemoteAddr()), Local: addrPort(nc.LocalAddr())}
}

func addrPort(addr net.Addr) netip.AddrPort {
	tcp, ok := addr.(*net.TCPAddr)
	if !ok {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(tcp.AddrPort().Addr().Unmap(), tcp.AddrPort().Port())
}

// AllowsPassword reports whether credentials may cross a client's connection.
func (l *Listener) AllowsPassword(ends Endpoints, encrypted bool) bool {
	return encrypted || ends.HasOffloadedTLS || l.InsecureAuth || ends.Client.Addr().IsLoopback()
}

// IsTrustedClient reports whether peer may report its own client's address.
func (l *Listener) IsTrustedClient(peer netip.Addr) bool {
	return slices.ContainsFunc(l.TrustedClients, func(p netip.Prefix) bool { return p.Contains(peer.WithZone("")) })
}

// ExpectsProxyHeader reports whether a connection from peer must start with a PROXY header.
func (l *Listener) ExpectsProxyHeader(peer netip.Addr) bool {
	return slices.ContainsFunc(l.ProxyFrom, func(p netip.Prefix) bool { return p.Contains(peer) })
}

// ReadProxyHeader reads a PROXY header. It returns the endpoints that the header
// states, or else the socket's, and the bytes that it has read past the header.
// If the time runs out, the error wraps [os.ErrDeadlineExceeded].
func ReadProxyHeader(nc net.Conn, timeout time.Duration) (ends Endpoints, early []byte, err error) {
	deadline := time.Now().Add(timeout)
	if err := nc.SetReadDeadline(deadline); err != nil {
		return ends, nil, fmt.Errorf("PROXY header: %w", err)
	}
	r := bufio.NewReaderSize(nc, 256)
	header, err := proxyproto.Read(r)
	if err != nil {
		if !time.Now().Before(deadline) {
			err = os.ErrDeadlineExceeded // The library hides it.
		}
		return ends, nil, fmt.Errorf("PROXY header: %w", err)
	}
	early, _ = r.Peek(r.Buffered())
	if client, local, ok := header.TCPAddrs(); ok && header.Command.IsProxy() {
		return Endpoints{addrPort(client), addrPort(local), hasSSLTLV(header)}, early, nil
	}
	return EndpointsOf(nc), early, nil
}

// hasSSLTLV reports whether header has PP2_TYPE_SSL with the flag PP2_CLIENT_SSL.
func hasSSLTLV(header *proxyproto.Header) bool {
	tlvs, _ := header.TLVs() // Malformed TLVs prove nothing.
	return slices.ContainsFunc(tlvs, func(tlv proxyproto.TLV) bool {
		return tlv.Type == proxyproto.PP2_TYPE_SSL && len(tlv.Value) > 0 && tlv.Value[0]&tlvparse.PP2_BITFIELD_CLIENT_SSL != 0
	})
}
