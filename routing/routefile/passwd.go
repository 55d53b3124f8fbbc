package routefile

import (
	"cmp"
	"errors"
	"regexp"
	"strings"
)

var passwdLine = regexp.MustCompile(`^[^\s,;|:/"<]+:\S`)

// isPasswdFile reports whether most lines start with a name and a colon.
func isPasswdFile(text string) bool {
	votes := 0
	for line := range strings.Lines(sample(text)) {
		switch line = strings.TrimSpace(line); {
		case line == "" || line[0] == '#':
		case passwdLine.MatchString(line) && !strings.HasPrefix(line, "mailto:"):
			votes++
		default:
			votes--
		}
	}
	return votes > 0
}

// readPasswdFile reads Dovecot's user:password:uid:gid:gecos:home:shell:extra fields.
// It also reads user:server, which is Perdition's map. It quotes only names and hosts.
func (r *reader) readPasswdFile(text string) {
	isMap, unmatched := false, []int(nil)
	for i, line := range strings.Split(text, "\n") {
		if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
			continue
		}
		login, rest, ok := strings.Cut(line, ":")
		_, server := parseServer(r.table, rest)
		// The extra fields come last, and operators often miscount the colons before them.
		_, extra, _ := strings.Cut(rest, ":")
		field := func(name string) string {
			match := extraFields[name].FindStringSubmatch(":" + extra)
			return append(match, "", "")[1]
		}
		switch host := cmp.Or(field("host"), field("hostip")); {
		case !ok:
			r.note(i+1, errors.New("this is not a line of a passwd-file"))
		case r.table.Backend(server) != nil:
			isMap = true
			r.note(i+1, r.addMapEntry(login, rest, i+1))
		case host == "":
			unmatched = append(unmatched, i+1)
			r.addHostless(login)
		case field("destuser") != "" && field("destuser") != "%u" && !strings.EqualFold(field("destuser"), login):
			r.note(i+1, errors.New("destuser renames the user, which a route cannot do"))
		case field("port") != "":
			r.note(i+1, r.addLogin(login, withPort(r.table, host, field("port")), i+1))
		default:
			r.note(i+1, r.addLogin(login, host, i+1))
		}
	}
	isMap = isMap || len(r.seen)+r.bad == 0 // A file that gives no route may be a map of unknown hosts.
	r.noteHostless("host=")
	for _, line := range unmatched {
		if isMap {
			r.note(line, errors.New("what follows the user is not the name or address of exactly one backend"))
		}
	}
}

var extraFields = map[string]*regexp.Regexp{
	"host": extraField("host"), "hostip": extraField("hostip"), "port": extraField("port"), "destuser": extraField("destuser"),
}

func extraField(name string) *regexp.Regexp { return regexp.MustCompile(`[:\s]` + name + `=(\S+)`) }
