package move

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// newControlled is newMoving between two Dovecots with control entries, so that UIDs are kept.
func newControlled(t *testing.T, consul *lab.Consul) moving {
	from, to := lab.Shared(t, lab.Dovecot23), lab.Shared(t, lab.Dovecot23b)
	m := newMoving(t, consul, from, to)
	m.Put("backends/old", from.Entry("master: cluster", from.Control()))
	m.Put("backends/new", to.Entry("master: cluster", to.Control()))
	return m
}

// newHost returns an operator with a state_dir of its own, who reaches Consul at an address.
func (m moving) newHost(consulAddr string) rig.Operator {
	return rig.NewOperator(m.T, m.Section(consulAddr, "other")+"state_dir: state\n")
}

func (m moving) startMoveOn(host rig.Operator, flags ...string) *lab.Process {
	return lab.Start(m.T, lab.Imapproxy(m.T, append([]string{"move", "user/" + m.User, "new", "--config", host.Config}, flags...)...))
}

// endSessions does at once what Consul does some seconds after a mover has died.
func (m moving) endSessions(consul *lab.Consul) {
	for _, key := range rig.FromJSON[[]string](m.T, consul.API(m.T, "GET", "/v1/kv/"+m.User+"/?keys", "")) {
		if directory, id := filepath.Split(key); strings.HasSuffix(directory, "/moves/") || strings.HasSuffix(directory, "/holds/") {
			consul.API(m.T, "PUT", "/v1/session/destroy/"+id, "")
		}
	}
}

func (m moving) awaitReservationExpiry(consul *lab.Consul) {
	lab.WaitUntil(m.T, "the reservation to expire", func() bool {
		return !strings.Contains(consul.API(m.T, "GET", "/v1/kv/"+m.User+"/?keys", ""), "/moves/")
	})
}

// These wait for Consul to expire a session, which takes up to 20 s. test/simulation covers them on fake time.
func TestAReplacedMoverWritesNothingMore(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	tests := map[string]func(*testing.T, *lab.Consul){}
	for _, fault := range []string{"cut off from Consul", "paused"} {
		tests[fault] = func(t *testing.T, consul *lab.Consul) {
			m, large, doomed, fresh := newControlled(t, consul), lab.NewMessage("large"), lab.NewMessage("doomed"), lab.NewMessage("fresh")
			large.Body += strings.Repeat("seventeen bytes\r\n", 280_000/17)
			m.old.Append("INBOX", large, doomed)
			m.old.Create("Work")
			m.old.Append("Work", doomed)
			link := lab.StartRelay(t, consul.Addr)
			first := m.startMoveOn(m.newHost(link.Addr), "--max-rate=10KB")
			first.AwaitLog(t, "Pass 1")
			lab.WaitUntil(t, "the first write", func() bool {
				return statusItem(m.to.Login(t, m.User), "INBOX", "UIDVALIDITY") == statusItem(m.old, "INBOX", "UIDVALIDITY") &&
					strings.Contains(consul.API(t, "GET", "/v1/kv/"+m.User+"/?keys", ""), "/checkpoints/")
			})
			if rig.Disconnect(link); fault == "paused" {
				first.Signal(t, syscall.SIGSTOP)
			}
			m.awaitReservationExpiry(consul)
			m.Move("", 0, "Moved ... UIDs are the same...")

			live := m.to.Login(t, m.User)
			expungeMessages(live, "INBOX", "2")
			live.Append("INBOX", fresh)
			before := statusItem(live, "INBOX", "HIGHESTMODSEQ")
			first.Signal(t, syscall.SIGCONT) // It stays cut off, so only its own clock can stop it.
			if code := first.Wait(t); code != 1 || !strings.Contains(first.Log(), "lease in Consul has expired") {
				t.Errorf("exit %d: %s", code, first.Log())
			}
			if after := statusItem(live, "INBOX", "HIGHESTMODSEQ"); after != before {
				t.Errorf("HIGHESTMODSEQ has gone from %s to %s", before, after)
			}
			live.ExpectMessages("INBOX", large, fresh)
			live.ExpectMessages("Work", doomed)
			m.Expect("audit user/"+m.User, 0, "...")
		}
	}
	tests["with a copier, paused"] = func(t *testing.T, consul *lab.Consul) { copierEndsWithItsMover(t, consul, syscall.SIGSTOP) }
	rig.InParallel(t, lab.SharedConsul(t), tests)
}

func copierEndsWithItsMover(t *testing.T, consul *lab.Consul, signal syscall.Signal) {
	m := cyrusToDovecot(t, consul)
	mover := lab.Start(t, m.MoveCommand("", "--with", fmt.Sprintf(`trap "" TERM; sleep 600 & echo $! >%s/pid; echo started; wait`, m.Dir)))
	mover.AwaitLog(t, "started")
	pid, err := strconv.Atoi(strings.TrimSpace(rig.ReadFile(t, filepath.Join(m.Dir, "pid"))))
	rig.NoError(t, err)
	isRunning := func() bool {
		stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
		return err == nil && !strings.Contains(string(stat), ") Z ")
	}
	if !isRunning() {
		t.Fatal("the copier's child is not running")
	}
	mover.Signal(t, signal)
	lab.WaitUntil(t, "the copier's child to end", func() bool { return !isRunning() })
	if keys := consul.API(t, "GET", "/v1/kv/"+m.User+"/?keys", ""); !strings.Contains(keys, "/moves/") {
		t.Error("the copier has outlived the reservation")
	}
}

func TestAMoveResumesOnAnyHost(t *testing.T) {
	t.Parallel()
	rig.InParallel(t, lab.SharedConsul(t), map[string]func(*testing.T, *lab.Consul){
		"a copier dies with its mover": func(t *testing.T, consul *lab.Consul) { copierEndsWithItsMover(t, consul, syscall.SIGKILL) },
		"what was expunged meanwhile stays expunged": func(t *testing.T, consul *lab.Consul) {
			for _, m := range []moving{cyrusToDovecot(t, consul), newControlled(t, consul)} {
				doomed, kept := lab.NewMessage("doomed"), lab.NewMessage("kept")
				m.old.Append("INBOX", doomed, kept)
				m.killInHold(consul)
				expungeMessages(m.old, "INBOX", "1")
				m.newHost(consul.Addr).Expect("move user/"+m.User+" new", 0, "Moved ...Removed from new: 1 messages...")
				moved := m.to.Login(t, m.User)
				moved.ExpectMessages("INBOX", kept)
				expectRetained(t, moved, doomed)
				if keys := consul.API(t, "GET", "/v1/kv/"+m.User+"/?keys", ""); strings.Contains(keys, "/checkpoints/") {
					t.Errorf("checkpoints are left in %s", keys)
				}
			}
		},
		"a journal belongs to one move": func(t *testing.T, consul *lab.Consul) {
			m, other := newControlled(t, consul), lab.NewMessage("other")
			first, second := lab.NewMessage("first"), lab.NewMessage("second")
			m.old.Append("INBOX", first)
			m.killInHold(consul)
			m.old.Append("INBOX", second, other)
			host := m.newHost(consul.Addr)
			host.Expect("move user/"+m.User+" new", 0, "Moved ...")
			host.Expect("move user/"+m.User+" old", 0, "Moved ...")
			expungeMessages(m.from.Login(t, m.User), "INBOX", "1:2")
			m.Move("", 0, "Moved ... UIDs are the same...")
			m.to.Login(t, m.User).ExpectMessages("INBOX", other)
		},
		"a sweep ignores an abandoned move back": func(t *testing.T, consul *lab.Consul) {
			m, early, doomed, late := cyrusToDovecot(t, consul), lab.NewMessage("early"), lab.NewMessage("doomed"), lab.NewMessage("late")
			m.old.Append("INBOX", early)
			m.Move("", 0, "Moved ...")
			m.new.Append("INBOX", doomed)
			m.Put("proxies/slow/host-1", "{}")
			m.Expect("move --confirm-timeout=50ms user/"+m.User+" old", 1, "...no confirmation...")
			m.Remove("proxies/slow")
			expungeMessages(m.new, "INBOX", "2")
			m.old.Append("INBOX", late)
			m.Move("", 0, "...Late arrivals swept from old: 1...")
			m.new.ExpectMessages("INBOX", early, late)
			m.Expect("audit user/"+m.User, 0, "...")
		},
	})
}

// killInHold kills a move after its first pass.
func (m moving) killInHold(consul *lab.Consul) {
	mover, _ := m.PauseMove()
	mover.Kill()
	m.Remove("proxies/slow")
	m.endSessions(consul)
}
