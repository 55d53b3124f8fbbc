package imapurl

import (
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"
)

var (
	saslMechanism = regexp.MustCompile(`^[A-Za-z0-9_.+-]+$`)
	futureAddress = regexp.MustCompile(`^[vV][0-9A-Fa-f]+\.[A-Za-z0-9._~!$&'()*+,;=:-]+$`)
)

// parseServer reads [iuserinfo "@"] host [":" port].
func (u *URL) parseServer(p piece) error {
	if at := strings.LastIndexByte(p.text, '@'); at >= 0 {
		if err := u.parseUserinfo(p.takeBytes(at)); err != nil {
			return err
		}
		p.skip("@")
	}
	parseHost := hostName
	if p.has("[") {
		parseHost = hostLiteral
	}
	host, err := parseHost(&p)
	if err != nil {
		return err
	}
	u.Host = host
	if p.text != "" && !p.skip(":") {
		return p.errorf("expected a port or a slash after the host")
	}
	if p.text == "" { // RFC 3986 section 3.2.3 allows an empty port.
		return nil
	}
	if _, err := strconv.ParseUint(p.text, 10, 16); err != nil {
		return p.errorf("the port must be a number up to 65535 (an IPv6 address needs brackets)")
	}
	u.Host += ":" + p.text
	return nil
}

func (u *URL) parseUserinfo(p piece) (err error) {
	if p.text == "" {
		return p.errorf("no user or ;AUTH= before the @")
	}
	if i := strings.IndexByte(p.text, ':'); i >= 0 {
		return p.from(i).errorf("an IMAP URL cannot hold a password")
	}
	if u.User, err = unescapeText(p.take(";"), achars, "user"); err != nil || p.text == "" {
		return err
	}
	if !p.skip(";AUTH=") {
		return p.errorf("expected ;AUTH= (write a semicolon in the user as %%3B)")
	}
	if p.text == AnyAuth { // %2A is not the same (RFC 5092 section 3.2).
		u.Auth = AnyAuth
		return nil
	}
	if u.Auth, err = unescape(p, achars, "mechanism"); err == nil && !saslMechanism.MatchString(u.Auth) {
		return p.errorf(";AUTH= takes * or the name of a SASL mechanism")
	}
	return err
}

func hostName(p *piece) (string, error) {
	text := p.take(":")
	if text.text == "" {
		return "", text.errorf("no host")
	}
	host, err := unescapeText(text, hostChars, "host")
	if err == nil && !plainHost(host) {
		return "", text.errorf("the host holds an escaped character that no host name has")
	}
	return host, err
}

func hostLiteral(p *piece) (string, error) {
	p.skip("[")
	text := p.take("]")
	if !p.skip("]") {
		return "", p.errorf("no ] after the IPv6 address")
	}
	if futureAddress.MatchString(text.text) {
		return "[" + text.text + "]", nil
	}
	host, err := unescapeText(text, hostChars+":", "host") // A zone follows %25 (RFC 6874).
	if err != nil {
		return "", err
	}
	if addr, err := netip.ParseAddr(host); err != nil || !addr.Is6() || !plainHost(addr.Zone()) {
		return "", text.errorf("not an IPv6 address")
	}
	return "[" + host + "]", nil
}

// plainHost reports whether a decoded host is free of delimiters and controls.
func plainHost(host string) bool {
	return !strings.ContainsFunc(host, func(r rune) bool {
		return r < utf8.RuneSelf && !plain(byte(r), hostChars)
	})
}
