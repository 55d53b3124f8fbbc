package routefile

import (
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"regexp"
	"strings"
)

// The library go-ldap/ldif is not used: it brings a whole LDAP client, and its errors quote lines, which may hold passwords.

var ldifStart = regexp.MustCompile(`(?mi)^dn::? *\S*(=|[A-Za-z0-9+/]{8})`)

const maxHostBytes = 1024

// readLDIF reads a directory's export (RFC 2849), in which mailHost names each user's server.
func (r *reader) readLDIF(text string) {
	entry, first := map[string][]string{}, 0
	end := func() {
		name := strings.ToLower(cmp.Or(r.NameColumn, "mail"))
		if r.NameColumn == "" && entry[name] == nil {
			name = "uid"
		}
		switch logins, hosts := entry[name], entry["mailhost"]; {
		case entry["changetype"] != nil && entry["changetype"][0] != "add":
			r.note(first, errors.New("this is a change to a directory, not an export of it"))
		case entry["dn"] == nil && entry["result"] != nil && !strings.HasPrefix(entry["result"][0], "0"): // as ldapsearch ends
			r.note(first, errors.New("the search did not succeed, so the export is incomplete; a size limit may have cut it short"))
		case hosts == nil && logins != nil:
			r.addHostless(logins[0])
		case hosts != nil && logins == nil:
			r.note(first, fmt.Errorf("the entry has no %s; --name-column picks the attribute with the login name", cmp.Or(r.NameColumn, "mail or uid")))
		case len(hosts) > 1:
			r.note(first, errors.New("the entry has several values of mailHost"))
		case hosts != nil && len(hosts[0]) > maxHostBytes: // It is parsed again for each login.
			r.note(first, fmt.Errorf("the entry's mailHost is longer than %d bytes", maxHostBytes))
		default:
			for _, login := range logins { // A directory keeps no order, so any of them may be the one.
				r.note(first, r.addDirectoryEntry(login, entry, first))
			}
		}
		entry, first = map[string][]string{}, 0
	}
	lines := strings.Split(text, "\n")
	for i := 0; i < len(lines); i++ {
		number, line := i+1, lines[i]
		if strings.TrimSpace(line) == "" {
			end()
			continue
		}
		folded := []string{line}
		for ; i+1 < len(lines) && strings.HasPrefix(lines[i+1], " ") && strings.TrimSpace(lines[i+1]) != ""; i++ {
			folded = append(folded, lines[i+1][1:])
		}
		if line = strings.Join(folded, ""); line[0] != '#' && line != "-" {
			name, value, err := parseAttribute(line)
			entry[name], first = append(entry[name], value), cmp.Or(first, number)
			r.note(number, err)
		}
	}
	end()
	r.noteHostless("mailHost")
}

// addDirectoryEntry also reads the attributes port and username of Perdition's schema.
func (r *reader) addDirectoryEntry(login string, entry map[string][]string, line int) error {
	server := entry["mailhost"][0]
	if ports := entry["port"]; ports != nil && ports[0] != "" {
		server = net.JoinHostPort(server, ports[0])
	}
	if users := entry["username"]; users != nil {
		server = users[0] + "@" + server
	}
	return r.addMapEntry(login, server, line)
}

func parseAttribute(line string) (name, value string, err error) {
	name, value, ok := strings.Cut(line, ":")
	if !ok {
		return "", "", errors.New("this is not a line of LDIF")
	}
	name, _, _ = strings.Cut(strings.ToLower(name), ";")
	if encoded, ok := strings.CutPrefix(value, ":"); ok {
		decoded, err := base64.StdEncoding.DecodeString(strings.TrimSpace(encoded))
		if err != nil {
			return "", "", errors.New("the value is not base64")
		}
		value = string(decoded)
	}
	return name, strings.TrimSpace(value), nil
}
