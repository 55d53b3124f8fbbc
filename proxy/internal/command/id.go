package command

import (
	"cmp"
	"net/netip"
	"strconv"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
)

// identifyAs returns the handler of ID (RFC 2971). No field is forwarded as it is,
// since a backend might take it for the client's address.
func identifyAs(version string) session.Handler {
	return func(s *session.Session, c *session.Command) error {
		p := &c.Args
		var ip, port string
		if !p.Space().AcceptKeyword("NIL") {
			p.List(func() {
				field := p.AString()
				value, _ := p.Space().NString()
				switch strings.ToLower(field) {
				case "x-originating-ip":
					ip = value
				case "x-originating-port":
					port = value
				}
				// Any client may send it, since it can only restrict its own session.
				if ttl, err := strconv.ParseUint(value, 10, 8); err == nil && strings.EqualFold(field, "x-proxy-ttl") {
					s.Hops = backend.MaxHops - min(uint8(ttl), backend.MaxHops)
				}
			})
		}
		if err := p.End(); err != nil {
			return err
		}
		if ip != "" && s.MayReportAddress() {
			if err := setClientAddress(s, ip, cmp.Or(port, "0")); err != nil {
				return err
			}
		}
		line := []byte(`* ID ("name" "imapproxy"`)
		if s.Account().User() != nil && version != "" {
			line = wire.AppendString(append(line, ` "version" `...), version)
		}
		return s.OKWith(append(line, ')'))
	}
}

func setClientAddress(s *session.Session, ip, port string) error {
	addr, err := netip.ParseAddr(ip)
	if err != nil {
		return wire.Bad("x-originating-ip is not an IP address")
	}
	number, err := strconv.ParseUint(port, 10, 16)
	if err != nil {
		return wire.Bad("x-originating-port is not a port number")
	}
	return s.SetClientAddress(netip.AddrPortFrom(addr.WithZone("").Unmap(), uint16(number)))
}
