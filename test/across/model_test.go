package across

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

var modelNames = []string{"INBOX", "A", "A/B", "A/B/C", "A/D", "E", "E/B", "E/B/C", "E/D", "F G", "F G/B", "Caf&AOk-"}

// A model gives the same random commands to one plain server, and to the proxy in front of three.
type model struct {
	*rand.Rand
	t            *testing.T
	product      modelProduct
	server       *lab.Server
	plain, proxy *lab.Client
	selected     string
	readOnly     bool
}

func (m *model) run(backends map[string]string, commands int) {
	user, second := lab.NewUser(m.t), lab.NewUser(m.t)
	cluster := lab.Cluster{Backends: backends, Routes: map[string]string{"default": "mail0"}}
	for _, name := range modelNames {
		if name == "INBOX" || m.IntN(2) == 0 {
			route := strings.NewReplacer("/INBOX", "", "&AOk-", "é").Replace("user/" + user + "/" + name)
			cluster.Routes[route] = fmt.Sprint("mail", m.IntN(len(backends)))
		}
	}
	m.t.Logf("routes: %v", cluster.Routes)
	m.plain = m.server.Login(m.t, user)
	cluster.Settings = "{other_users_on: [mail0, mail1, mail2], appear_as: {namespace: '" + strings.TrimPrefix(m.plain.OK("NAMESPACE").Untagged[0], "* NAMESPACE ") + "'}}"
	proxy := lab.StartProxy(m.t, cluster.YAML()+"limits: {share_wait: 30s}\n")
	m.proxy = proxy.Login(m.t, user)
	for range commands {
		m.step()
	}
	m.compareMailboxes()
	if !m.product.is("Courier") { // Its operator has to list who may share.
		m.compareAs(proxy, user, second)
	}
}

// compareAs shares some mailboxes with a second user, who must then find the same on both sides.
func (m *model) compareAs(proxy *lab.Proxy, owner, second string) {
	shared := slices.DeleteFunc(existingMailboxes(m.plain, "*"), func(name string) bool { return name == "INBOX" || m.IntN(2) == 0 })
	for _, name := range shared {
		m.both("SETACL " + m.argument(name) + " " + second + " lr")
	}
	m.plain, m.proxy = m.server.Login(m.t, second), proxy.Login(m.t, second)
	if got, want := existingMailboxes(m.proxy, "*"), existingMailboxes(m.plain, "*"); !slices.Equal(got, want) {
		m.t.Fatalf("the second user finds %q, want %q", got, want)
	}
	for _, name := range shared {
		name = m.argument(m.server.OtherUsers + owner + "/" + name)
		for _, command := range []string{"MYRIGHTS %s", "STATUS %s (MESSAGES)", "SUBSCRIBE %s", "DELETE %s"} {
			m.both(fmt.Sprintf(command, name))
		}
	}
}

func pickOne[T any](m *model, choices ...T) T { return choices[m.IntN(len(choices))] }

// name returns a mailbox that is likely to exist.
func (m *model) name() string {
	if m.IntN(5) == 0 {
		return m.anyName()
	}
	return pickOne(m, m.plain.Names(`LIST "" *`)...)
}

func (m *model) anyName() string { return m.onServer(pickOne(m, modelNames...)) }

// extended reports whether the product has the extensions of the last twenty years.
func (m *model) extended() bool { return !m.product.is("Courier") }

func (m *model) flags() string {
	flags := slices.DeleteFunc([]string{`\Seen`, `\Deleted`, `\Flagged`, "$Junk", "Work"}, func(string) bool { return m.IntN(3) > 0 })
	return "(" + strings.Join(flags, " ") + ")"
}

func (m *model) step() {
	if m.isReordered() {
		m.leave()
	}
	name := m.argument(m.name())
	switch n := m.IntN(100); {
	case n < 10:
		m.both("CREATE " + m.argument(m.anyName()+pickOne(m, "", "", "", m.server.Delimiter)))
	case n < 13:
		m.both("DELETE " + m.argument(m.unselected()))
	case n < 20:
		m.rename()
	case n < 36:
		message := lab.NewMessage(pickOne(m, "apples", "pears"))
		m.both(fmt.Sprintf(`APPEND %s %s "%02d-Mar-2021 10:00:00 +0000" %s`, name, m.flags(), 1+m.IntN(28), lab.Literal(message.Body)))
	case n < 40:
		m.both(pickOne(m, "SUBSCRIBE ", "SUBSCRIBE ", "UNSUBSCRIBE ") + name)
	case n < 47 || n < 49 && !m.extended():
		lists := []string{`LIST "" `, `LSUB "" `, `LIST (SUBSCRIBED) "" `}
		if !m.extended() {
			lists = lists[:2]
		}
		pattern := pickOne(m, "*", "%", "%/%", "*B", "A*", "A/%", "E/%")
		m.both(pickOne(m, pickOne(m, lists...)+pickOne(m, m.argument(m.onServer(pattern)), name), "LIST "+m.argument(m.onServer("A/"))+" "+pickOne(m, "*", "%")))
	case n < 49:
		m.both(`LIST "" * RETURN (SUBSCRIBED CHILDREN STATUS (MESSAGES UNSEEN))`)
	case n < 54:
		m.both(pickOne(m, "STATUS "+name+" (MESSAGES UNSEEN)", "STATUS "+name+" (MESSAGES)", "MYRIGHTS "+name, "NOOP", "NAMESPACE", `LIST "" ""`, "LOGIN a b", "NONSENSE"))
	case n < 62 || m.selected == "" && n < 97:
		m.selected, m.readOnly = m.name(), m.IntN(6) == 0
		if !m.both(map[bool]string{false: "SELECT ", true: "EXAMINE "}[m.readOnly] + m.argument(m.selected)) {
			m.selected = ""
		}
	case n < 64:
		m.leave()
	case n < 68:
		m.both(pickOne(m, "EXPUNGE", "CHECK", "SEARCH UNSEEN", "SEARCH SUBJECT pears", "SORT (ARRIVAL) UTF-8 ALL"))
	default:
		m.onMessages(name)
	}
}

// onMessages picks messages by number, by UID or by a saved search.
func (m *model) onMessages(mailbox string) {
	commands := []string{
		"COPY %s " + mailbox, "COPY %s " + mailbox, "STORE %s " + pickOne(m, "+", "-", "") + "FLAGS " + m.flags(),
		"FETCH %s " + pickOne(m, "(FLAGS INTERNALDATE RFC822.SIZE)", "BODY[]", "BODY.PEEK[TEXT]"),
	}
	if !m.readOnly && m.extended() { // Dovecot moves out of a mailbox that is only examined.
		commands = append(commands, "MOVE %s "+mailbox, "MOVE %s "+mailbox)
	}
	command, set := pickOne(m, commands...), pickOne(m, "1", "*", "1:*", "2", "1,3", "2:3", "3:1")
	switch n := m.IntN(4); {
	case n == 0 && m.extended():
		m.both("SEARCH RETURN (SAVE) " + pickOne(m, "ALL", "UNSEEN", "SUBJECT apples"))
		m.both(fmt.Sprintf(command, "$"))
	case n == 1:
		// A mailbox that is renamed across backends has new UIDs.
		m.each(func(c *lab.Client) string {
			uids := append(strings.Fields(strings.TrimPrefix(strings.Join(c.Do("UID SEARCH "+set).Untagged, ""), "* SEARCH")), "9999")
			return "UID " + fmt.Sprintf(command, strings.Join(uids, ","))
		})
	default:
		m.both(fmt.Sprintf(command, set))
	}
}

// unselected returns a name, and leaves it if it is selected, or Dovecot would hang up.
func (m *model) unselected() string {
	name := m.name()
	if m.selected == name || strings.HasPrefix(m.selected, name+m.server.Delimiter) {
		m.leave()
	}
	return name
}

func (m *model) leave() {
	if m.selected = ""; m.extended() && m.IntN(2) == 0 {
		m.both("UNSELECT")
	} else {
		m.both("CLOSE")
	}
}

func (m *model) rename() {
	from, to, slash := m.unselected(), m.anyName(), m.server.Delimiter
	// Dovecot cannot rename INBOX. And where RFC 3501 6.3.5 wants a refusal, it
	// merges a mere level into a mailbox, and renames all children but one that clashes.
	existing := existingMailboxes(m.plain, "*")
	taken := func(name string) bool { return slices.Contains(existing, name) }
	if from == "INBOX" || taken(to) && !taken(from) || !taken(to) && slices.ContainsFunc(existing, func(name string) bool {
		return strings.HasPrefix(name, from+slash) && taken(to+name[len(from):])
	}) {
		return
	}
	// Courier says OK to the renaming of nothing.
	if m.product.is("Courier") && !slices.ContainsFunc(existing, func(name string) bool { return strings.HasPrefix(name+slash, from+slash) }) {
		return
	}
	// Cyrus renames a mailbox to a name below itself, which the proxy refuses across backends.
	if m.product.is("Cyrus") && strings.HasPrefix(to, from+slash) {
		return
	}
	subscribed := m.plain.Names(`LSUB "" *`)
	if !m.both("RENAME " + m.argument(from) + " " + m.argument(to)) {
		return
	}
	// Dovecot leaves it to the client to move subscriptions.
	for _, name := range subscribed {
		if below, ok := strings.CutPrefix(name+slash, from+slash); ok {
			for _, c := range []*lab.Client{m.plain, m.proxy} {
				c.Do("UNSUBSCRIBE " + lab.Quote(name))
				c.Do("SUBSCRIBE " + lab.Quote(strings.TrimSuffix(to+slash+below, slash)))
			}
		}
	}
}

// both runs a command on both sides, and reports whether it succeeded.
func (m *model) both(command string) bool {
	return m.each(func(*lab.Client) string { return command })
}

func (m *model) each(spell func(*lab.Client) string) bool {
	command, garble := spell(m.plain), m.garble()
	want, got := m.plain.Do(garble(command)), m.proxy.Do(garble(spell(m.proxy)))
	want, got = m.removeQuirks(command, want), m.removeQuirks(command, got)
	if want.Status != "OK" && !strings.HasPrefix(want.Text, "[") {
		got.Text = "" // It may say more than the server does.
	}
	if ours, theirs := gist(command, got), gist(command, want); !slices.Equal(ours, theirs) && !m.excuses(command, got, want) {
		m.t.Fatalf("%.80q:\nonly the proxy says %q, and ends in %s\nonly the server says %q, and ends in %s",
			command, without(ours, theirs), got.Text, without(theirs, ours), want.Text)
	}
	return want.Status == "OK"
}

func (m *model) compareMailboxes() {
	m.both(`LIST "" *`)
	m.both(`LSUB "" *`)
	for _, name := range existingMailboxes(m.plain, "*") {
		if got, want := m.messages(m.proxy, name), m.messages(m.plain, name); !slices.EqualFunc(got, want, lab.Message.Equal) {
			m.t.Errorf("%s holds other messages:\n got %v\nwant %v", name, got, want)
		}
	}
}
