package names

import (
	"fmt"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// A namingStyle is one of Cyrus's four ways of naming mailboxes.
type namingStyle struct{ style, delimiter string }

func namingStyles() []namingStyle {
	return []namingStyle{{"alternate", "/"}, {"alternate", "."}, {"classic", "/"}, {"classic", "."}}
}

func (s namingStyle) String() string {
	return s.style + map[string]string{"/": " slash", ".": " dot"}[s.delimiter]
}

func (s namingStyle) layout() string {
	return fmt.Sprintf("{style: %s, delimiter: %q}", s.style, s.delimiter)
}

// prefixes returns those of the personal, other users' and shared namespaces.
func (s namingStyle) prefixes() (personal, others, shared string) {
	if s.style == "classic" {
		return "INBOX" + s.delimiter, "user" + s.delimiter, ""
	}
	return "", "Other Users" + s.delimiter, "Shared Folders" + s.delimiter
}

// A mixedCluster has a backend for each way of naming mailboxes, called by its lab.Kind.
type mixedCluster struct {
	lab.Cluster
	servers map[lab.Kind]*lab.Server
}

func newMixedCluster(t *testing.T, settings string) *mixedCluster {
	t.Helper()
	m := &mixedCluster{
		lab.Cluster{Settings: settings, Backends: map[string]string{}, Routes: map[string]string{"default": string(lab.Dovecot1)}},
		map[lab.Kind]*lab.Server{},
	}
	for _, kind := range lab.Flavors() {
		m.servers[kind] = lab.Shared(t, kind)
		m.Backends[string(kind)] = m.servers[kind].Entry()
	}
	return m
}

// userOn returns a new user whose home is the given backend.
func (m *mixedCluster) userOn(t *testing.T, kind lab.Kind) string {
	t.Helper()
	user := lab.NewUser(t)
	m.Routes["user/"+user] = string(kind)
	return user
}

// styleTranscript is played in every style, from every kind of home. ${P}, ${O}
// and ${S} are the prefixes, ${d} the delimiter, and ${dot} a dot in a name.
// Each of A to D, and the friend and the team, are on another kind of backend.
const styleTranscript = `
	C: a NAMESPACE
	S: * NAMESPACE (("${P}" "${d}")) (("${O}" "${d}")) (("${S}" "${d}"))
	S: a OK ...
	C: b LIST "" ""
	S: * LIST (\Noselect) "${d}" ""
	S: b OK ...

	C: c1 CREATE ${P}A${d}Entw&APw-rfe
	C: c2 CREATE ${P}B${d}v1${dot}0
	C: c3 CREATE ${P}C${d}v1${dot}0
	C: c4 CREATE ${P}D${d}v1${dot}0
	S: c1 OK ...
	S: c2 OK ...
	S: c3 OK ...
	S: c4 OK ...
	C: d LIST "${P}" %${d}v%
	S: * LIST (\HasNoChildren) "${d}" ${P}B${d}v1${dot}0
	S: * LIST (\HasNoChildren) "${d}" ${P}C${d}v1${dot}0
	S: * LIST (\HasNoChildren) "${d}" ${P}D${d}v1${dot}0
	S: d OK ...
	C: e LIST "" ${P}A*
	S: * LIST (\Noselect \HasChildren) "${d}" ${P}A
	S: * LIST (\HasNoChildren) "${d}" ${P}A${d}Entw&APw-rfe
	S: e OK ...

	C: f APPEND ${P}D${d}v1${dot}0 {18+}
	C: Subject: a
	C:
	C: hi
	C:
	S: f OK ...
	C: g STATUS ${P}D${d}v1${dot}0 (MESSAGES)
	S: * STATUS ${P}D${d}v1${dot}0 (MESSAGES 1)
	S: g OK ...
	C: h RENAME ${P}D${d}v1${dot}0 ${P}D${d}old
	S: h OK ...
	C: i SELECT ${P}D${d}old
	S: ...
	S: i OK ...
	C: j1 COPY 1 "${S}${team}"
	S: ...
	S: j1 OK ...
	C: j2 COPY 1 "${O}${friend}${d}Plans"
	S: ...
	S: j2 OK ...
	C: j3 COPY 1 inbox
	S: ...
	S: j3 OK ...
	C: j4 UNSELECT
	S: j4 OK ...

	C: k1 SUBSCRIBE ${P}C${d}v1${dot}0
	S: k1 OK ...
	C: k2 SUBSCRIBE ${P}D${d}old
	S: k2 OK ...
	C: k3 LSUB "" *${d}v1*
	S: * LSUB () "${d}" ${P}C${d}v1${dot}0
	S: k3 OK ...
	C: k4 LIST (SUBSCRIBED) "" *old
	S: * LIST (\Subscribed \HasNoChildren) "${d}" ${P}D${d}old
	S: k4 OK ...
	C: l LIST "" "${O}%"
	S: * LIST (\Noselect \HasChildren) "${d}" ${q}${O}${friend}${q}
	S: l OK ...
	C: m LIST "" (INBOX "${O}*s" "${S}${team}") RETURN (STATUS (MESSAGES))
	S: * LIST (...) "${d}" INBOX
	S: * STATUS INBOX (MESSAGES 1)
	U: * LIST (\HasNoChildren) "${d}" ${q}${O}${friend}${d}Plans${q}
	U: * STATUS ${q}${O}${friend}${d}Plans${q} (MESSAGES 1)
	U: * LIST (\HasNoChildren) "${d}" ${q}${S}${team}${q}
	U: * STATUS ${q}${S}${team}${q} (MESSAGES 1)
	S: m OK ...
	C: n MYRIGHTS "${O}${friend}${d}Plans"
	S: * MYRIGHTS ${q}${O}${friend}${d}Plans${q} ...
	S: n OK ...

	C: o1 DELETE ${P}B${d}v1${dot}0
	S: o1 OK ...
	C: o2 LIST "" ${P}B${d}*
	S: o2 OK ...
	C: p1 CREATE "${P}a${d}${d}b"
	S: p1 NO [CANNOT] ...
	C: p2 CREATE "${d}a"
	S: p2 NO [CANNOT] ...
	C: p3 STATUS ${P}d${d}old (MESSAGES)
	S: p3 NO ...`

func TestEachClientStyleOverAMixedCluster(t *testing.T) {
	t.Parallel()
	for _, style := range namingStyles() {
		t.Run(style.String(), func(t *testing.T) {
			t.Parallel()
			m, kinds := newMixedCluster(t, "{namespaces: "+style.layout()+"}"), lab.Flavors()
			var users []map[string]string
			for i, home := range kinds {
				user, friendsHome, teamsHome := m.userOn(t, home), kinds[(i+1)%4], kinds[(i+2)%4]
				for j, kind := range kinds {
					m.Routes["user/"+user+"/"+"ABCD"[j:j+1]] = string(kind)
				}
				friend, server := m.userOn(t, friendsHome), m.servers[friendsHome]
				owner := server.Login(t, friend)
				owner.Create(server.Personal+"Plans", server.Personal+"Secrets")
				owner.OK("SETACL " + server.Personal + "Plans " + user + " lrswi")
				m.servers[teamsHome].CreateShared(t, user+"-team")
				m.Routes["shared/"+user+"-team"] = string(teamsHome)
				users = append(users, map[string]string{"user": user, "friend": friend, "team": user + "-team"})
			}
			proxy := lab.StartProxy(t, m.YAML())
			for _, values := range users {
				c := proxy.Login(t, values["user"])
				values["P"], values["O"], values["S"] = style.prefixes()
				values["d"], values["dot"] = style.delimiter, map[string]string{"/": ".", ".": "^"}[style.delimiter]
				values["q"] = map[string]string{"alternate": `"`}[style.style]
				for name, value := range values {
					c.Set(name, value)
				}
				c.Run(styleTranscript)
				for kind, name := range map[lab.Kind]string{lab.Dovecot1: "A/Entw&APw-rfe", lab.CyrusAlt: "C/v1.0", lab.CyrusClassic: "INBOX.D.old"} {
					rig.ExpectNames(t, m.servers[kind].Login(t, values["user"]), `LIST "" `+name, name)
				}
			}
		})
	}
}

func TestNamesThatShadowAPrefixOrLieBelowInbox(t *testing.T) {
	t.Parallel()
	m, classic := newMixedCluster(t, ""), map[string]string{}
	var users []string
	for _, kind := range lab.Flavors() {
		users = append(users, m.userOn(t, kind))
	}
	alternate := lab.StartProxy(t, m.YAML())
	m.Settings = "{namespaces: {style: classic}}"
	proxy := lab.StartProxy(t, m.YAML())
	for _, name := range []string{"Alt Folders/Other Users/x", "Alt Folders/Shared Folders", "Alt Folders/Alt Folders/x", "INBOX/x", "user/x", "shared/x", "x"} {
		classic[name] = "INBOX/" + strings.TrimPrefix(name, "Alt Folders/")
	}
	for _, user := range users {
		a, c := alternate.Login(t, user), proxy.Login(t, user)
		for name, other := range classic {
			message := lab.NewMessage(name)
			a.Create(name)
			a.Append(name, message)
			c.ExpectMessages(other, message)
			rig.ExpectNames(t, a, `LIST "" `+lab.Quote(name), name)
			rig.ExpectNames(t, c, `LIST "" `+lab.Quote(other), other)
		}
	}
}

func TestUsersWhoseNamesStartAlikeStayApart(t *testing.T) {
	t.Parallel()
	m := newMixedCluster(t, "")
	ann, reader := m.userOn(t, lab.DovecotInbox), m.userOn(t, lab.CyrusAlt)
	ann2 := ann + "2"
	lab.AddUser(t, ann2, lab.Password)
	m.Routes["user/"+ann2] = string(lab.CyrusClassic)
	proxy := lab.StartProxy(t, m.YAML())
	c := proxy.Login(t, reader)
	for _, user := range []string{ann, ann2} {
		owner, message := proxy.Login(t, user), lab.NewMessage(user)
		owner.Create("Plans")
		owner.Append("Plans", message)
		owner.OK("SETACL Plans " + reader + " lr")
		c.ExpectMessages("Other Users/"+user+"/Plans", message)
	}
	rig.ExpectNames(t, c, `LIST "Other Users/" *Plans`, "Other Users/"+ann+"/Plans", "Other Users/"+ann2+"/Plans")
	rig.ExpectNames(t, c, `LIST "Other Users/`+ann+`/" *`, "Other Users/"+ann+"/Plans")
}
