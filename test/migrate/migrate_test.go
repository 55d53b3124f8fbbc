package migrate

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

const both = "migrate --from old --to one,two"

func TestAServerIsEmptiedWhileItIsInUseAndThenSwitchedOff(t *testing.T) {
	s := newSite(t, 12)
	s.useOwnDovecots()
	s.Expect("backend set two --weight 2", 0, "...")
	news := s.old.CreateShared(t, "news")
	s.old.Login(t, s.users[0]).Append(news, lab.NewMessage("for all"))
	p := s.StartProxy("proxy", rig.AllProtocols)
	p.Login(t, s.users[1]).Run("C: a SELECT INBOX\nS: ...\nS: a OK ...\nC: b IDLE\nS: + ...")
	flags := " --inexact --source-user " + s.users[0] + " --destination-user " + s.users[0]

	s.Expect(both+flags+" --dry-run", 0, "WOULD MOVE TO USERS MESSAGES SIZE one 4 4 ... two 9 9 ... Nothing was copied. ...")
	if s.keys("routes") != 1 || s.keys("migrations") != 0 {
		t.Error("the dry run has written to Consul")
	}
	report := filepath.Join(s.Dir, "report.csv")
	s.Expect(both+flags+" --report "+report, 0, "MOVED TO ... one 4 4 ... two 9 9 ... old cannot be switched off yet: the route default leads there; ... route set default one...")
	if rows := rig.ReadFile(t, report); strings.Count(rows, ",moved,") != 13 || !strings.Contains(rows, "user/"+s.users[3]+",moved,") {
		t.Errorf("the report is %s", rows)
	}
	if journals, _ := os.ReadDir(filepath.Join(s.Dir, "state", "moves")); s.keys("routes") != 1 || s.keys("moved") != 0 || len(journals) > 0 {
		t.Errorf("%d routes and %d records have a key of their own, and %d journals are left", s.keys("routes"), s.keys("moved"), len(journals))
	}

	// Mail that has gone round the proxy is swept by the next run.
	late, owner := lab.NewMessage("late"), s.users[2]
	s.old.Login(t, owner).Append("INBOX", late)
	s.Expect("route set default one", 0, "...")
	s.Expect(both+flags, 0, "...for 1 users since their move, and was swept...old can be switched off...")
	s.Expect("migrate status", 0, "old to one, two: 13 of 13 moved, 0 failed...")
	s.Expect("audit --users "+lab.WriteFile(t, s.Dir, "users.txt", strings.Join(s.users, "\n")), 0, "...")
	s.Expect("backend delete old", 0, "Deleted...")
	s.old.Stop(t)
	p.Login(t, owner).ExpectMessages("INBOX", s.mail[owner], late)
	delete(s.mail, owner)
	s.expectMail(p)
	s.Expect("migrate forget old", 0, "Forgot...")
	s.Expect("migrate status", 0, "There is no migration.")
}

func TestAPackedRecordStillServesAMoveBack(t *testing.T) {
	lab.Slow(t)
	s := newSite(t, 1)
	p, user := s.StartProxy("proxy"), s.users[0]
	s.Expect(both, 0, "...")
	c := p.Login(t, user)
	c.OK("SELECT INBOX")
	c.OK(`STORE 1 +FLAGS (\Deleted)`)
	c.OK("CLOSE")
	s.Expect("move user/"+user+" old --accept-loss pop3", 0, "...Removed from old: 1 messages...")
	s.Expect("audit user/"+user, 0, "old: looked at 1 mailbox of 1 user. ...")
	s.Expect(both, 0, "...one 1 0 ...")
}

func TestOneUsersFailureStopsNobodyElse(t *testing.T) {
	s := newSite(t, 5)
	users, report := lab.WriteFile(t, s.Dir, "users.txt", strings.Join(append(s.users[:4:4], "=cmd"), "\n")), filepath.Join(s.Dir, "report.json")
	s.Expect(both+" --users "+users+" --dry-run", 1, "...Would fail: user/=cmd: no such user on old...1 would fail")
	s.Expect(both+" --users "+users+" --report "+report, 1, "...one 2 2 ...two 2 2 ...Failed: user/=cmd: no such user...1 did not move...")
	if rows := rig.FromJSON[[]struct{ Name, State, Error string }](t, rig.ReadFile(t, report)); len(rows) != 5 {
		t.Errorf("the report is %+v", rows)
	}
	s.Expect("migrate status", 0, "old to one, two: 4 of 5 moved, 1 failed...Nobody is at work on it...failed: user/=cmd: no such user...")
	s.Expect("route get user/"+s.users[4], 0, "...backend old ...")
	s.expectMail(s.StartProxy("proxy"))
}

func TestAPassingFaultIsRetriedAndALastingOneStopsTheMigration(t *testing.T) {
	lab.Slow(t)
	s := newSite(t, 40)
	relay := lab.StartRelay(t, s.one.Addr)
	s.Put("backends/one", relay.Entry("master: cluster", s.one.Fields()))
	trap := relay.Inject(lab.Fault{Direction: lab.ToServer, After: "AUTHENTICATE", Action: lab.Reset})
	s.Expect("migrate --from old --to one --users "+lab.WriteFile(t, s.Dir, "users.txt", s.users[0]), 0, "...one 1 1 ...")
	if !trap.Triggered() {
		t.Error("there was no fault")
	}
	rig.Disconnect(relay)
	s.Expect("migrate --from old --to one --parallel 10", 1, "...Still to move: ...has stopped, since 10 users in a row have failed...Every user is whole...")
	if got := s.status(); got.Failed < 10 || got.Failed > 20 || got.Failed+got.Waiting != 39 {
		t.Errorf("got %+v", got)
	}
}

func TestTheSameCommandGoesOnAfterCtrlC(t *testing.T) {
	lab.Slow(t)
	s := newSite(t, 16)
	p := s.StartProxy("proxy")
	first := s.start("--parallel", "2")
	lab.WaitUntil(t, "some moves", func() bool { return s.status().Moved >= 2 })
	if first.Signal(t, syscall.SIGINT); first.Wait(t) != 1 || !lab.Match("...Still to move: ...interrupted...", first.Log()) {
		t.Fatalf("got %s", first.Log())
	}
	s.expectMail(p)
	s.Expect(both, 0, "...one 8 8 ...two 8 8 ...")
	s.expectMail(p)
}

func TestWorkersShareTheWorkAndTakeOverFromADeadOne(t *testing.T) {
	lab.Slow(t) // Consul takes up to 20 seconds to notice a death.
	s := newSite(t, 30)
	p := s.StartProxy("proxy")
	doomed := s.start("--parallel", "3")
	lab.WaitUntil(t, "the first worker", func() bool { return s.status().Moved >= 1 })
	s.Expect("migrate --from old --to one", 1, "...is migrating old to one,two already...")
	s.Expect("migrate forget old", 1, "...is still at work on it")

	// Another machine has no journals.
	s.Operator = rig.NewOperator(t, s.Section(s.consul.Addr, "other")+"state_dir: state\n")
	survivor := s.start("--parallel", "2")
	lab.WaitUntil(t, "both workers", func() bool { return len(s.status().Workers) == 2 })
	doomed.Kill()
	for _, moved := range []int{10, 20, 30} {
		lab.WaitUntil(t, fmt.Sprint(moved, " moves"), func() bool { return s.status().Moved >= moved })
	}
	if survivor.Wait(t) != 0 || !strings.Contains(survivor.Log(), fmt.Sprint("Sharing the work with process ", doomed.PID())) {
		t.Fatalf("got %s", survivor.Log())
	}
	if got := s.status(); got.Moved != 30 || got.Total != 30 {
		t.Errorf("got %+v", got)
	}
	s.expectMail(p)
	s.Expect("audit", 0, "...")
}

func TestParallelAndMaxRateHoldForAllWorkersTogether(t *testing.T) {
	lab.Slow(t)
	const userCount, userBytes, bytesPerSecond = 10, 100_000, 100_000
	s := newSite(t, userCount)
	for _, user := range s.users {
		s.old.Login(t, user).Append("INBOX", lab.Message{Date: time.Unix(1e9, 0), Body: "Subject: large\r\n\r\n" + strings.Repeat(strings.Repeat("x", 98)+"\r\n", userBytes/100)})
	}
	start, flags := time.Now(), []string{"--parallel", "2", "--max-rate", fmt.Sprint(bytesPerSecond)}
	workers := []*lab.Process{s.start(flags...), s.start(flags...)}
	for moved := 1; moved <= userCount; moved++ {
		lab.WaitUntil(t, fmt.Sprint(moved, " moves"), func() bool {
			if count := s.keys("moves"); count > 2 {
				t.Fatalf("%d moves are at work, expected at most 2", count)
			}
			return s.status().Moved >= moved
		})
	}
	// Each worker starts with a second's bytes, and may take a second to learn of the other.
	if elapsed, least := time.Since(start), (userCount*userBytes/bytesPerSecond-3)*time.Second; elapsed < least {
		t.Errorf("it took %s, expected at least %s", elapsed, least)
	}
	for _, w := range workers {
		if w.Wait(t) != 0 {
			t.Errorf("got %s", w.Log())
		}
	}
}

func TestNoMoveStartsOutsideTheWindow(t *testing.T) {
	lab.Slow(t)
	s := newSite(t, 2)
	window := func(from, to time.Duration) string {
		return time.Now().Add(from).Format("15:04") + "-" + time.Now().Add(to).Format("15:04")
	}
	waiting := s.start("--window", window(2*time.Hour, 3*time.Hour))
	waiting.AwaitLog(t, "Waiting for the window")
	if got := s.status(); got.Waiting != 2 || len(got.Workers) != 1 {
		t.Errorf("got %+v", got)
	}
	waiting.Signal(t, syscall.SIGTERM)
	waiting.Wait(t)
	s.Expect(both+" --max-rate 1MB --window "+window(-time.Hour, time.Hour), 0, "...one 1 1 ...two 1 1 ...")
}

func TestAMigrationThatCannotWorkSaysSoAtOnce(t *testing.T) {
	s := newSite(t, 1)
	s.Expect("backend drain two", 0, "...")
	for command, want := range map[string]string{
		"--from old --to old": "serves the same mail", "--from olde --to one": `no backend "olde"`, "--from old --to two": "two is draining",
		"--from old --to one --report /no/such/dir": "--report: ",
	} {
		s.Expect("migrate "+command, 1, "..."+want+"...")
	}
	s.Put("routes/default", "one")
	s.Expect("migrate --from one --to old", 1, "...the users of one cannot be listed...or give --users")
	s.Expect(both+" --window 22-6", 2, "...as in 22:00-06:00...")
}
