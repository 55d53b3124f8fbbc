package routefile

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
)

// mboxlistLine is a line of ctl_mboxlist -d before Cyrus 3.6: a name, a type (which the
// oldest lack), a partition after any server, and an ACL of pairs that each end in a tab.
var mboxlistLine = regexp.MustCompile(`^([^\t]+)\t(?:(\d+) (\S*)(?: .*)?|([^\t ]+![^\t ]+)\t.*)$`)

// The bits of an old dump's type that mark no mailbox of mail: reserved, deleted,
// calendar, address book, WebDAV and intermediate.
const notMail = 2 | 16 | 32 | 64 | 128 | 256

func isMboxlist(text string) bool {
	first, _, _ := strings.Cut(strings.TrimSpace(sample(text)), "\n")
	return strings.HasPrefix(first, "{") || mboxlistLine.MatchString(first)
}

// readMboxlist reads the output of Cyrus's ctl_mboxlist -d. It makes a route
// only for a mailbox that is not on its parent's server.
func (r *reader) readMboxlist(text string) error {
	servers, err := parseMboxlist(text)
	if err != nil {
		return err
	}
	places := map[namespace.Name]string{}
	for _, internal := range slices.Sorted(maps.Keys(servers)) {
		name, err := parseInternalName(internal)
		switch server := cmp.Or(servers[internal], r.Backend); {
		case err != nil:
			r.note(0, err)
		case server == "":
			return errors.New("this list of mailboxes does not say which server it is from; name that with --backend")
		case places[name] != "" && places[name] != server:
			r.note(0, fmt.Errorf("%s is on both %s and %s, in different spellings", name, places[name], server))
		case !name.IsZero():
			places[name] = server
		}
	}
	for _, name := range namespace.ParentsFirst(places) {
		above, ok := name.Parent()
		for ok && places[above] == "" {
			above, ok = above.Parent()
		}
		if places[above] != places[name] {
			r.note(0, r.addRoute(routing.KeyOf(name), [columns]string{backendsColumn: places[name]}, 0, true))
		}
	}
	return nil
}

// parseMboxlist returns the server, if any is stated, of each mailbox of mail.
func parseMboxlist(text string) (map[string]string, error) {
	servers := map[string]string{}
	if strings.HasPrefix(strings.TrimSpace(text), "{") {
		var dump map[string]struct{ Mbtype, Server, Partition string }
		if err := json.Unmarshal([]byte(text), &dump); err != nil {
			return nil, errors.New("this is not the whole JSON of Cyrus's ctl_mboxlist -d, and no other JSON can be read")
		}
		for name, m := range dump {
			switch {
			case m.Mbtype+m.Partition == "":
				return nil, errors.New("this is not the JSON of Cyrus's ctl_mboxlist -d, and no other JSON can be read")
			case strings.Trim(m.Mbtype, "abcdeijlmnprsz") != "":
				return nil, fmt.Errorf("%q has the mbtype %q, which is not known", name, m.Mbtype)
			case strings.Trim(m.Mbtype, "elmnr") == "": // mail, in the legacy layout, moving, news, or remote
				servers[name] = cmp.Or(m.Server, serverOf(m.Partition))
			}
		}
		return servers, nil
	}
	for i, line := range strings.Split(text, "\n") {
		match := mboxlistLine.FindStringSubmatch(line)
		if match == nil && strings.TrimSpace(line) != "" {
			return nil, fmt.Errorf("line %d: this is not a line of ctl_mboxlist -d", i+1)
		} else if match == nil {
			continue
		}
		if kind, _ := strconv.Atoi(match[2]); kind&notMail == 0 {
			servers[match[1]] = serverOf(match[3] + match[4])
		}
	}
	return servers, nil
}

func serverOf(partition string) string {
	if server, _, remote := strings.Cut(partition, "!"); remote {
		return server
	}
	return ""
}

// parseInternalName returns the zero name for a mailbox that waits to be deleted.
func parseInternalName(internal string) (namespace.Name, error) {
	domain, path, qualified := strings.Cut(internal, "!")
	if !qualified {
		domain, path = "", internal
	}
	if strings.HasPrefix(path, "DELETED.") {
		return namespace.Name{}, nil
	}
	levels := strings.Split(path, ".")
	for i, level := range levels {
		decoded, ok := namespace.DecodeUTF7(strings.ReplaceAll(level, "^", "."))
		if levels[i] = decoded; !ok {
			return namespace.Name{}, fmt.Errorf("%q is not in modified UTF-7", internal)
		}
	}
	if levels[0] != "user" || len(levels) == 1 {
		levels = slices.Insert(levels, 0, "shared")
	}
	if at := slices.Index(levels[:1], "user") + 1; qualified {
		levels[at] += "@" + domain
	}
	key, err := routing.KeyFromSegments(levels)
	if err != nil {
		err = fmt.Errorf("%q: %w", internal, err)
	}
	return key.Name(), err
}
