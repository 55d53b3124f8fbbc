package across

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// An interruptStep is a place at which to interrupt a command.
type interruptStep struct {
	relay *lab.Relay
	fault lab.Fault
}

// An interruptedRun tries one command again and again, each time on new mailboxes.
type interruptedRun struct {
	*crossing
	verb  string
	proxy *lab.Proxy
	// observer is a session of another proxy's, which no fault touches.
	observer *lab.Client
	round    int
}

// try runs the command with a fault, and checks that every message is still in
// the user's sight. It returns what each backend said meanwhile.
func (r *interruptedRun) try(t *testing.T, step *interruptStep) (said [2]string) {
	t.Helper()
	r.round++
	box, mail := fmt.Sprintf("Box%03d", r.round), []lab.Message{lab.NewMessage("first"), lab.NewMessage("last")}
	c := r.proxy.Login(t, r.user)
	defer c.Close()
	command := r.verb + " 1:* Far/" + box
	r.observer.Create(box)
	if r.verb == "RENAME" {
		command = "RENAME " + box + " Far/" + box
		r.observer.Create(box + "/Child")
		r.observer.Append(box, mail[0])
		r.observer.Append(box+"/Child", mail[1])
	} else {
		r.observer.Create("Far/" + box)
		appendAtOnce(r.observer, box, mail)
		c.OK("SELECT " + box)
	}
	before := [2]int{len(r.near.Relay.Traffic(lab.ToClient)), len(r.far.Relay.Traffic(lab.ToClient))}

	var reply lab.Reply
	switch {
	case step == nil:
		reply = c.OK(command)
	case step.fault.Action == lab.Stall:
		trap := step.relay.Inject(step.fault)
		c.Send("a " + command + "\r\n")
		lab.WaitUntil(t, fmt.Sprintf("%+v", step.fault), trap.Triggered)
		r.proxy.Kill()
		step.relay.CutAll()
		r.proxy = r.start(t)
	default:
		trap := step.relay.Inject(step.fault)
		if reply, _ = c.Try(command); !trap.Triggered() {
			t.Errorf("%+v never struck", step.fault)
		}
	}

	var kept, arrived []lab.Message
	for _, name := range existingMailboxes(r.observer, "*"+box+"*") {
		if strings.Contains(name, "Renaming") {
			t.Errorf("%+v: %s was not recovered", step, name)
		}
		found := r.observer.Messages(name)
		if kept = append(kept, found...); strings.HasPrefix(name, "Far/") {
			arrived = append(arrived, found...)
		}
	}
	r.observer.Do("UNSELECT")
	if r.verb == "RENAME" && reply.Status == "NO" && existingMailboxes(r.observer, "Far/"+box) != nil && !strings.Contains(reply.Text, "Far/"+box) {
		t.Errorf("%+v: the new name is now taken, but the reply does not say what is where: %s", step, reply)
	}
	for _, m := range mail {
		if !slices.ContainsFunc(kept, func(other lab.Message) bool { return other.Body == m.Body }) {
			t.Errorf("%+v: %s lost %v", step, command, m)
		}
	}
	if (reply.Status == "OK" || r.verb != "RENAME" && arrived != nil) && !slices.EqualFunc(arrived, mail, lab.Message.Equal) {
		t.Errorf("%+v: %s got %v, and the destination holds %v", step, command, reply, arrived)
	}
	return [2]string{r.near.Relay.Traffic(lab.ToClient)[before[0]:], r.far.Relay.Traffic(lab.ToClient)[before[1]:]}
}

var proxyTag = regexp.MustCompile(`(?m)^p\d+ `)

// steps returns the moments at which a backend has carried out a command, but
// its reply has not arrived; and those in and after a message's bytes.
func (r *interruptedRun) steps(t *testing.T) []interruptStep {
	t.Helper()
	steps := []interruptStep{
		{r.near.Relay, lab.Fault{Direction: lab.ToClient, After: "Subject: last"}},
		{r.far.Relay, lab.Fault{Direction: lab.ToServer, After: "Subject: last"}},
		{r.far.Relay, lab.Fault{Direction: lab.ToServer, After: "about last.\r\n"}},
	}
	for i, said := range r.try(t, nil) {
		for _, tag := range proxyTag.FindAllString(said, -1) {
			steps = append(steps, interruptStep{[]*lab.Relay{r.near.Relay, r.far.Relay}[i], lab.Fault{Direction: lab.ToClient, After: tag}})
		}
	}
	return steps
}

func TestNoInterruptionLosesMail(t *testing.T) {
	t.Parallel()
	pairs := [][2]lab.Kind{{lab.Dovecot1, lab.CyrusAlt}}
	if lab.IsFullRun() {
		pairs = append(pairs, [][2]lab.Kind{{lab.Dovecot1, lab.DovecotInbox}, {lab.CyrusClassic, lab.Dovecot2}, {lab.CyrusAlt, lab.CyrusClassic}}...)
	}
	for _, pair := range pairs {
		for _, verb := range []string{"COPY", "MOVE", "RENAME"} {
			for how, action := range map[string]lab.Action{"cut": lab.Cut, "killed": lab.Stall} {
				t.Run(fmt.Sprintf("%s from %s to %s, %s", verb, pair[0], pair[1], how), func(t *testing.T) {
					t.Parallel()
					x := newCrossing(t, lab.Shared(t, pair[0]), lab.Shared(t, pair[1]))
					direct := lab.Cluster{Backends: map[string]string{"near": x.near.Entry(), "far": x.far.Entry()}, Routes: x.cluster.Routes}
					r := &interruptedRun{crossing: x, verb: verb, proxy: x.start(t), observer: lab.StartProxy(t, direct.YAML()).Login(t, x.user)}
					steps := r.steps(t)
					for i, step := range steps {
						if action == lab.Stall && verb == "RENAME" && i%4 > 0 && !lab.IsFullRun() {
							continue // Each of these costs a new proxy.
						}
						step.fault.Action = action
						r.try(t, &step)
					}
					t.Logf("%d steps", len(steps))
				})
			}
		}
	}
}

func TestLateMailStaysInSightWhenARenameFails(t *testing.T) {
	acrossEachMix(t, func(t *testing.T, near, far *lab.Server) {
		x := newCrossing(t, near, far)
		c := x.login(t)
		for _, trip := range []struct {
			from, to     string
			source, sink rig.SplitBackend
		}{{"A", "Far/A", x.near, x.far}, {"Far", "B", x.far, x.near}} {
			late := lab.NewMessage("late")
			c.Do("CREATE " + trip.from) // Cyrus has made Far as a parent.
			trap := trip.source.Relay.Inject(lab.Fault{Direction: lab.ToServer, After: " RENAME " + trip.source.EncodeName(trip.from) + " ", Action: lab.Stall})
			c.Send("a RENAME " + trip.from + " " + trip.to + "\r\n")
			lab.WaitUntil(t, "the temporary name", trap.Triggered)
			trip.source.Login(t, x.user).Append(trip.source.EncodeName(trip.from), late)
			trip.sink.Relay.Inject(lab.Fault{Direction: lab.ToServer, After: "Subject: late"})
			trap.Resume()
			c.Run("S: a NO [UNAVAILABLE] ...")
			if !slices.ContainsFunc(existingMailboxes(c, "*"), func(name string) bool { return slices.ContainsFunc(c.Messages(name), late.Equal) }) {
				t.Errorf("after RENAME %s the late message is out of sight", trip.from)
			}
			c.OK("UNSELECT")
		}
	})
}
