package sessionenv

import (
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/imapproxy/imapproxy/imapurl"
	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/proxy/internal/admission"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
)

// A Client is who is logging in.
type Client struct {
	admission.Endpoints
	// ID names the client's connection in logs, on backends too.
	ID string
	// TLS is set if the client's connection is encrypted.
	TLS bool
	// ServerName is the name that the client asked for in its TLS handshake.
	ServerName string
	// Hops counts the proxies that the client has come through, as the last of them says.
	Hops int
	// NoMailboxAccess is set if the client only sends mail. It then waits for no hold, and outlives a move.
	NoMailboxAccess bool
	// Permit counts the client's connections and failed logins.
	Permit *admission.Permit
}

// Origin returns what a backend is told of the client.
func (c *Client) Origin() backend.Origin {
	return backend.Origin{Client: c.Client, Local: c.Local, Session: c.ID, TLS: c.TLS || c.HasOffloadedTLS, Hops: c.Hops}
}

// IsOwnAddress reports whether host[:port] is where the client is connected, so that
// a referral to it would be a loop.
func (c *Client) IsOwnAddress(public string) bool {
	host, port := cluster.SplitAddress(public)
	local := c.Local
	// One host name serves both of the standard ports.
	standard := func(port string) bool { return port == "143" || port == "993" }
	if own := strconv.Itoa(int(local.Port())); port != own && (!standard(port) || !standard(own)) {
		return false
	}
	if addr, err := netip.ParseAddr(host); err == nil {
		return addr.Unmap() == local.Addr()
	}
	hostname, _ := os.Hostname()
	return host == "localhost" && local.Addr().IsLoopback() || strings.EqualFold(host, hostname) || strings.EqualFold(host, c.ServerName)
}

// FilterReferralURLs returns those of a backend's URLs that a client may be given.
func (c *Client) FilterReferralURLs(urls string) string {
	return strings.Join(slices.DeleteFunc(strings.Fields(urls), func(text string) bool {
		url, err := imapurl.Parse(text)
		return err != nil || c.IsOwnAddress(url.Host)
	}), " ")
}
