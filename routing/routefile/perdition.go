package routefile

import (
	"errors"
	"net"
	"regexp"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/routecheck"
)

// parseServer reads the value [user@]host[:port] of perditiondb(5). server is
// a backend's name, or else the address if it is not that of exactly one.
func parseServer(table *routing.Table, value string) (user, server string) {
	if at := strings.LastIndexByte(value, '@'); at >= 0 {
		user, value = value[:at], value[at+1:]
	}
	candidates := []string{value}
	// A standard port says only which protocol the map was for, unless a backend has that very port.
	if host, port := splitHost(value); slices.Contains([]string{"110", "995", "4190"}, port) || port != "" && table.Backend(host) != nil && strings.Trim(port, "0123456789") == "" {
		candidates = append(candidates, host)
	}
	for _, candidate := range candidates {
		if name, _ := findBackend(table, candidate); table.Backend(name) != nil {
			return user, name
		}
	}
	return user, value
}

func (r *reader) isBackend(address string) bool {
	_, server := parseServer(r.table, address)
	return r.table.Backend(server) != nil
}

// addMapEntry adds the route of one of Perdition's keys: a login name, or @domain.
func (r *reader) addMapEntry(mapKey, value string, line int) error {
	key, err := loginKey(routecheck.PlainUser(mapKey), "")
	if domain, ok := strings.CutPrefix(mapKey, "@"); ok {
		key, err = routing.KeyFromSegments([]string{"domain", domain})
	} else if net.ParseIP(mapKey) != nil {
		err = errors.New("the key is an IP address, and routes depend only on the user")
	}
	user, server := parseServer(r.table, value)
	if err == nil {
		err = r.checkSameUser(key, user)
	}
	if err != nil {
		return err
	}
	return r.addRoute(key, [columns]string{backendsColumn: server}, line, true)
}

// checkSameUser refuses a login name for the backend, unless it is empty or key's own. It quotes neither.
func (r *reader) checkSameUser(key routing.Key, login string) error {
	user, err := namespace.NormalizeUser(login, r.table.Settings().Login.DefaultDomain)
	if login != "" && (err != nil || namespace.Inbox(user).Fold() != r.table.Canonical(key.Name()).Fold()) {
		return errors.New("it renames the user, which a route cannot do; if it only removes the domain, set login.default_domain")
	}
	return nil
}

var (
	regexMapStart = regexp.MustCompile(`(?m)^(\^|\(\.\*\)|\.\*)\S*[ \t]+\S`)
	// literalRegex matches a line whose expression has exactly one match.
	literalRegex = regexp.MustCompile(`^\^((?:[\pL\pN_@-]|\\[.+])+)\$:?\s+(\S+)$`)
)

func isRegexMap(text string) bool { return regexMapStart.MatchString(sample(text)) }

// readRegexMap reads Perdition's popmap.re.
func (r *reader) readRegexMap(text string) {
	for i, line := range strings.Split(text, "\n") {
		line, _, _ = strings.Cut(line, "#")
		line = strings.TrimSpace(line)
		if match := literalRegex.FindStringSubmatch(line); match != nil {
			r.note(i+1, r.addMapEntry(strings.ReplaceAll(match[1], `\`, ""), match[2], i+1))
		} else if line != "" {
			r.note(i+1, errors.New("a regular expression other than ^name$ has no route; use default, a domain's route, or route discover"))
		}
	}
}
