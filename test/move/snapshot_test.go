package move

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// A snapshot is all that one user can see of the owner's mail through IMAP, by what each part is.
type snapshot map[string]string

var quotaLimit = regexp.MustCompile(`STORAGE \d+ (\d+)`)

func takeSnapshot(c *lab.Client, owner string) snapshot {
	s, pattern := snapshot{}, `"Other Users/`+owner+`*"`
	isOwner := c.Get("user") == owner
	values := func(command string) string {
		var found []string
		for _, line := range c.Do(command).Untagged {
			found = append(found, regexp.MustCompile(`note-\w+`).FindAllString(line, -1)...)
		}
		slices.Sort(found)
		return fmt.Sprint(found)
	}
	if isOwner {
		pattern = "*"
		s["server metadata"] = values(`GETMETADATA "" /private/comment`)
		if limit := quotaLimit.FindStringSubmatch(c.OK("GETQUOTAROOT INBOX").String()); limit != nil {
			s["quota"] = limit[1]
		}
	}
	s["subscriptions"] = fmt.Sprint(c.Names(`LSUB "" ` + pattern))
	for _, m := range c.List(`LIST "" ` + pattern) {
		if m.Has(`\Noselect`) {
			continue
		}
		name := lab.Quote(m.Name)
		s["special use of "+m.Name] = fmt.Sprint(m.Has(`\Sent`) && isOwner)
		s["metadata of "+m.Name] = values("GETMETADATA " + name + " (/private/comment /shared/comment)")
		fields := strings.Fields(c.OK("MYRIGHTS " + name).Untagged[0])
		s["rights to "+m.Name] = strings.Map(func(right rune) rune {
			if strings.ContainsRune(fields[len(fields)-1], right) {
				return right
			}
			return -1
		}, "lrswikxtea")
		for i, message := range c.Messages(m.Name) {
			s[fmt.Sprint("message ", i, " of ", m.Name)] = fmt.Sprintf("%x %q %d", sha256.Sum256([]byte(message.Body)), message.Flags, message.Date.Unix())
		}
		c.OK("UNSELECT")
	}
	return s
}

// fillAtRandom gives the owner the odd things that real accounts have, and shares some with the friend.
func fillAtRandom(t *testing.T, random *rand.Rand, p *lab.Proxy, user, friend string, fromCyrus bool) {
	owner := p.Login(t, user)
	names := []string{"Sent Items", "Entw&APw-rfe", "Entw&APw-rfe/a b", "R&-D", "it's (odd)", "2019", "inboxes", "&ZeVnLIqe-", "Empty", "Deep", "Deep/er", "Deep/er/still"}
	if fromCyrus {
		names = append(names, "example.org", "example.org/v1.2")
	}
	names = slices.DeleteFunc(names, func(string) bool { return random.IntN(4) == 0 })
	owner.Create(names...)
	flags := []string{`\Seen`, `\Answered`, `\Flagged`, `\Deleted`, `\Draft`, "$Forwarded", "NonJunk"}
	owner.OK(`SETMETADATA "" (/private/comment "note-server")`)
	owner.Do("SETMETADATA " + lab.Quote(names[0]) + ` (/private/specialuse "\\Sent")`) // Dovecot takes none.
	for _, name := range append(names, "INBOX") {
		quoted, twin, count := lab.Quote(name), lab.NewMessage("twin"), random.IntN(5)
		for range count {
			m := []lab.Message{twin, twin, lab.NewMessage("single"), rig.NewEdgeCaseMessage("awkward")}[random.IntN(4)]
			m.Flags = slices.DeleteFunc(slices.Clone(flags), func(string) bool { return random.IntN(3) > 0 })
			m.Date = time.Unix(1+random.Int64N(1_700_000_000), 0)
			owner.Append(name, m)
		}
		sometimes := func(c *lab.Client, commands ...string) bool {
			chosen := random.IntN(2) == 0
			for _, command := range commands {
				if chosen {
					c.OK(command)
				}
			}
			return chosen
		}
		sometimes(owner, "SUBSCRIBE "+quoted)
		sometimes(owner, "SETMETADATA "+quoted+` (/private/comment "note-own" /shared/comment "note-all")`)
		theirs := lab.Quote(strings.TrimSuffix("Other Users/"+owner.Get("user")+"/"+name, "/INBOX"))
		if sometimes(owner, "SETACL "+quoted+" "+friend+" "+[]string{"lrs", "lrswite"}[random.IntN(2)]) {
			friend := p.Login(t, friend) // Dovecot shows a session only what was shared when it first looked.
			sometimes(friend, "SUBSCRIBE "+theirs)
			if count > 1 {
				sometimes(friend, "SELECT "+theirs, `STORE 1:* -FLAGS (\Seen)`, `STORE 2 +FLAGS (\Seen)`, "UNSELECT")
			}
		}
		if name != "INBOX" {
			sometimes(owner, "SETACL "+quoted+" "+owner.Get("user")+" lrswpkxa")
		}
	}
}

func TestAMoveChangesNothingThatAUserCanSeeUnlessItSaysSo(t *testing.T) {
	t.Parallel()
	tests, seeds := map[string]func(*testing.T, *lab.Consul){}, uint64(1)
	if lab.IsFullRun() {
		seeds = 6
	}
	for i, kinds := range [][2]lab.Kind{{lab.Dovecot1, lab.Dovecot2}, {lab.Dovecot2, lab.CyrusClassic}, {lab.CyrusAlt, lab.Dovecot3}, {lab.CyrusClassic, lab.CyrusAlt}} {
		for seed := range seeds {
			tests[fmt.Sprint(kinds, " seed ", seed)] = func(t *testing.T, consul *lab.Consul) {
				moveKeepsTheSnapshot(t, consul, lab.Shared(t, kinds[0]), lab.Shared(t, kinds[1]), rand.New(rand.NewPCG(seed, uint64(i))), kinds)
			}
		}
	}
	rig.InParallel(t, lab.SharedConsul(t), tests)
}

func moveKeepsTheSnapshot(t *testing.T, consul *lab.Consul, from, to *lab.Server, random *rand.Rand, kinds [2]lab.Kind) {
	c, friend := rig.NewLiveCluster(t, consul, map[string]string{"old": from.Addr, "new": to.Addr}), lab.NewUser(t)
	fromCyrus, toCyrus := strings.HasPrefix(string(kinds[0]), "cyrus"), strings.HasPrefix(string(kinds[1]), "cyrus")
	c.Put("settings", "{namespaces: {disable: [shared]}}")
	if toCyrus {
		c.Put("backends/new", to.Entry("master: cluster", to.Control()))
	}
	p := c.StartProxy("p", "limits: {share_wait: 30s}")
	fillAtRandom(t, random, p, c.User, friend, fromCyrus)
	if fromCyrus {
		from.Login(t, lab.Admin).OK("SETQUOTA user" + from.Delimiter + c.User + " (STORAGE 54321)")
	}
	both := func() [2]snapshot {
		return [2]snapshot{takeSnapshot(p.Login(t, c.User), c.User), takeSnapshot(p.Login(t, friend), c.User)}
	}
	before := both()
	var flags []string
	if fromCyrus && !toCyrus {
		c.Move("", 1, "...--accept-loss quota quota: ...")
		flags = []string{"--accept-loss=quota,special-use"}
	}
	moved := lab.Try(t, c.MoveCommand("", flags...))
	said, _, _ := strings.Cut(moved.Stderr, "Switched the route")
	if moved.Code != 0 {
		t.Fatalf("%+v", moved)
	}
	// Dovecot takes these two only from its configuration.
	named := map[string]bool{"quota": strings.Contains(said, "its quota is not carried over"), "special": strings.Contains(said, `special use \Sent is not carried over`)}
	// Cyrus makes a mailbox of a mere level, which only its owner may see.
	isMadeParent := func(part string) bool {
		_, name, _ := strings.Cut(strings.Replace(part, "rights to ", "rights of ", 1), " of ")
		return !strings.HasPrefix(part, "message") && strings.Contains(said, "user/"+c.User+"/"+strings.ReplaceAll(name, "&APw-", "ü")+" becomes an empty mailbox")
	}
	for i, after := range both() {
		all := maps.Clone(before[i])
		maps.Copy(all, after)
		for part := range all {
			if before[i][part] != after[part] && (i > 0 || !isMadeParent(part)) && (toCyrus || !named[strings.Fields(part)[0]]) {
				t.Errorf("for user %d, %s was %q and is %q", i, part, before[i][part], after[part])
			}
		}
	}
	c.Expect("audit user/"+c.User, 0, "...left behind by finished moves...")
	if t.Failed() {
		t.Log(moved.Stderr)
	}
}
