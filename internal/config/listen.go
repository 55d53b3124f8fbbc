package config

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/imapproxy/imapproxy/routing"
)

// A Listener is one socket for clients.
type Listener struct {
	Address string `json:"address"`
	// TLS is routing.TLSStartTLS, TLSImplicit or TLSNone. The default is the
	// first if there are certificates, and the last if not.
	TLS string `json:"tls"`
	// Protocol is "imap2", "lmtp", "pop3", "sieve" or "submission", or empty for IMAP4.
	Protocol string `json:"protocol"`
	// InsecureAuth accepts passwords without TLS from beyond loopback.
	InsecureAuth bool `json:"insecure_auth"`
	// ProxyFrom lists the networks whose PROXY headers are believed.
	ProxyFrom []netip.Prefix `json:"-"`
	// Networks is ProxyFrom as it stands in the file.
	Networks []string `json:"proxy_from"`
	// AllowFrom lists the networks, beside loopback, that may deliver by LMTP.
	AllowFrom []netip.Prefix `json:"-"`
	// Allowed is AllowFrom as it stands in the file.
	Allowed []string `json:"allow_from"`
	// TrustedClients lists the networks that may report their own client's address in ID.
	TrustedClients []netip.Prefix `json:"-"`
	// Trusted is TrustedClients as it stands in the file.
	Trusted []string `json:"trusted_clients"`
}

// Check completes a freshly decoded Listener, and reports its first error.
func (l *Listener) Check() (err error) {
	if l.ProxyFrom, err = parseNetworks("proxy_from", l.Networks); err != nil {
		return err
	}
	if l.AllowFrom, err = parseNetworks("allow_from", l.Allowed); err != nil {
		return err
	}
	if l.TrustedClients, err = parseNetworks("trusted_clients", l.Trusted); err != nil {
		return err
	}
	if l.Protocol == "imap4" {
		l.Protocol = ""
	}
	if l.Protocol != "lmtp" || !filepath.IsAbs(l.Address) { // A path is a Unix socket.
		err = checkListenAddress(l.Address)
	}
	if err == nil && l.Protocol != "lmtp" && l.Allowed != nil {
		err = errors.New("allow_from: is only for protocol: lmtp")
	}
	if err == nil && l.Protocol != "" && l.Trusted != nil {
		err = errors.New("trusted_clients: is only for protocol: imap4")
	}
	return cmp.Or(
		err,
		checkOneOf("tls", cmp.Or(l.TLS, routing.TLSNone), routing.TLSStartTLS, routing.TLSImplicit, routing.TLSNone),
		checkOneOf("protocol", cmp.Or(l.Protocol, "imap4"), "imap4", "imap2", "lmtp", "pop3", "sieve", "submission"),
	)
}

func parseNetworks(key string, texts []string) (networks []netip.Prefix, _ error) {
	for i, text := range texts {
		network, err := netip.ParsePrefix(text)
		if address, notAddress := netip.ParseAddr(text); notAddress == nil {
			network, err = address.Prefix(address.BitLen())
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %d: %q is not an IP address or a network such as 10.0.0.0/8", key, i, text)
		}
		networks = append(networks, network.Masked())
	}
	return networks, nil
}

func checkListenAddress(address string) error {
	host, port, err := net.SplitHostPort(address)
	if _, notPort := strconv.ParseUint(port, 10, 16); err != nil || notPort != nil || strings.ContainsAny(host, " /*") {
		return fmt.Errorf(`address: %q is not HOST:PORT or :PORT, such as ":143" or "[::1]:143"`, address)
	}
	return nil
}

func (c *Config) completeListeners() error {
	used := map[string]bool{c.Admin.Address: true}
	for i := range c.Listen {
		l := &c.Listen[i]
		if used[l.Address] && !strings.HasSuffix(l.Address, ":0") {
			return fmt.Errorf("listen: %d: address: %q is used twice", i, l.Address)
		}
		used[l.Address] = true
		if len(c.TLS.Certificates) > 0 {
			l.TLS = cmp.Or(l.TLS, routing.TLSStartTLS)
		} else if l.TLS = cmp.Or(l.TLS, routing.TLSNone); l.TLS != routing.TLSNone {
			return fmt.Errorf("listen: %d: tls: %s needs a certificate under tls.certificates", i, l.TLS)
		}
	}
	return nil
}

// A Certificate names the PEM files of a chain and its key. They may be one file.
type Certificate struct {
	Cert string `json:"cert"`
	Key  string `json:"key"`
}

// Check reports a missing path.
func (c *Certificate) Check() error {
	if c.Cert == "" || c.Key == "" {
		return errors.New("needs both cert and key")
	}
	return nil
}

// Admin is the HTTP listener. There is none if Address is empty.
type Admin struct {
	Address   string `json:"address"`
	TokenFile string `json:"token_file"`
	// Token is the content of TokenFile. LoadCluster leaves it empty: see [Config.AdminToken].
	Token string `json:"-"`
}

// Check reports the first error.
func (a *Admin) Check() error {
	if *a == (Admin{}) {
		return nil
	}
	return checkListenAddress(a.Address)
}
