package routefile

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"regexp"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/routecheck"
)

// The values of [Hints.Names].
const (
	Logins    = "logins"
	Mailboxes = "mailboxes"
)

// parseKey reads a name cell. It quotes no text that could be a password.
func (r *reader) parseKey(text, domain string) (key routing.Key, isLogin bool, err error) {
	if strings.Contains(text, "\n") {
		return key, false, errors.New("the name has a line break; a quotation mark may be out of place")
	}
	key, err = routing.ParseKey(text)
	login := routecheck.PlainUser(text)
	isAddress := strings.Contains(login, "@") && !strings.Contains(login, "!") && !strings.HasPrefix(login, "shared@")
	switch {
	case r.Names == Logins:
	case r.Names == Mailboxes || strings.Contains(login, "/") || text == "":
		if err != nil && text != "" && !routeStart.MatchString(text) { // A hash or a home directory has a slash too.
			err = errors.New("the name must start with user/, shared/ or domain/, or be default; it comes first unless a header says otherwise")
		}
		return key, false, err
	case err == nil && (r.layout.logins || isAddress):
		return key, false, fmt.Errorf("%q may be a user or a route: say which, with --names %s or --names %s", text, Logins, Mailboxes)
	case err == nil:
		return key, false, nil
	case !r.layout.logins && !isAddress && domain == "":
		return key, false, fmt.Errorf(`the name must start with user/ or shared/, or be an address; it comes first unless a header says otherwise, `+
			`and a list of login names needs the header "user,backends" or --names %s`, Logins)
	}
	if r.NameColumn == "" && r.layout.ignored != nil && strings.Trim(login, "0123456789") == "" {
		return key, true, errors.New("the name is a number, which may be the row's; say with --name-column which column has the login names")
	}
	key, err = loginKey(login, domain)
	return key, true, err
}

var routeStart = regexp.MustCompile(`(?i)^(user|shared(@[^/\s]*)?|domain)/`)

func loginKey(login, domain string) (routing.Key, error) {
	domain = strings.TrimPrefix(domain, "@")
	switch _, own := namespace.SplitUser(login); {
	case strings.ContainsAny(login, " \t:"):
		return routing.Key{}, errors.New("the name has a space or a colon, so it is no login name; --name-column picks another column")
	case own == "" && domain != "":
		login += "@" + domain
	case domain != "" && !namespace.IsSameDomain(own, domain):
		return routing.Key{}, fmt.Errorf("%s is not in the domain %s", login, domain)
	}
	return routing.KeyFromSegments([]string{"user", login})
}

// findBackend returns the name of the backend that a file calls by its name, in any
// case, or by a host name or address that it has. It returns text if there is none.
func findBackend(table *routing.Table, text string) (string, error) {
	if table.Backend(text) != nil {
		return text, nil
	}
	host, port := splitHost(text)
	for _, matches := range []func(*routing.Backend) bool{
		func(b *routing.Backend) bool { return port == "" && strings.EqualFold(b.Name, host) },
		func(b *routing.Backend) bool { return hasHost(b, port, func(own string) bool { return own == host }) },
		func(b *routing.Backend) bool { // Inside a site, a host often goes by its first label.
			return !strings.Contains(host, ".") && hasHost(b, port, func(own string) bool { return net.ParseIP(own) == nil && strings.HasPrefix(own, host+".") })
		},
	} {
		var names []string
		for _, b := range table.Backends() {
			if matches(b) {
				names = append(names, b.Name)
			}
		}
		if len(names) > 1 {
			return "", fmt.Errorf("%q may be any of the backends %s; give its port, or its name", text, strings.Join(names, ", "))
		} else if names != nil {
			return names[0], nil
		}
	}
	return text, nil
}

func hasHost(b *routing.Backend, port string, matches func(host string) bool) bool {
	addresses := []string{b.Address, b.Public, b.ServerName}
	for _, e := range []*routing.Endpoint{b.LMTP, b.POP3, b.Sieve} {
		if e != nil && port != "" {
			addresses = append(addresses, e.Address)
		}
	}
	return slices.ContainsFunc(addresses, func(address string) bool {
		ownHost, ownPort := splitHost(address)
		return ownHost != "" && matches(ownHost) && (port == "" || port == ownPort)
	})
}

func splitHost(address string) (host, port string) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		host = address
	}
	if ip := net.ParseIP(host); ip != nil {
		host = ip.String()
	}
	return namespace.FoldDomain(strings.TrimSuffix(host, ".")), cmp.Or(servicePorts[strings.ToLower(port)], port)
}

// servicePorts has the names that a map may give for a port. The importing host's own list may lack them.
var servicePorts = map[string]string{
	"imap": "143", "imap2": "143", "imap4": "143", "imaps": "993", "pop3": "110", "pop-3": "110", "pop3s": "995", "sieve": "4190", "managesieve": "4190",
}

// withPort joins a host and a port, unless the host is a backend's name and no backend has that address.
func withPort(table *routing.Table, host, port string) string {
	address := net.JoinHostPort(host, port)
	if name, err := findBackend(table, address); err == nil && table.Backend(name) == nil && table.Backend(host) != nil {
		return host
	}
	return address
}
