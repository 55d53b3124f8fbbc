package shares

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"
)

const (
	wait    = time.Second
	recheck = time.Hour
)

// A fixture is a tracker with one backend, whose answers the test chooses.
type fixture struct {
	*Tracker
	t        *testing.T
	look     func() (Finding, Outcome)
	searches int
}

func onSite(t *testing.T, test func(*fixture)) {
	synctest.Test(t, func(t *testing.T) {
		test(&fixture{Tracker: NewTracker(), t: t, look: func() (Finding, Outcome) { return 0, Answered }})
	})
}

// list does what a LIST does, and reports whether it would ask the backend.
func (s *fixture) list(user string) bool {
	time.Sleep(time.Millisecond)
	a := s.Advise(Question{Login: user, User: user, Backend: "b", Wanted: OtherUsers, Wait: wait, Recheck: recheck})
	if a.Start {
		go a.Search.Run(s.t.Context(), wait, recheck, func() (Finding, Outcome) { s.searches++; return s.look() })
	}
	defer synctest.Wait()
	if a.Ask || a.Search == nil {
		return a.Ask
	}
	found, _ := a.Search.Wait(s.t.Context())
	return found&OtherUsers != 0
}

func (s *fixture) expect(user string, asked bool, searches int) {
	s.t.Helper()
	if got := s.list(user); got != asked || s.searches != searches {
		s.t.Fatalf("%s: asked %v after %d searches, expected %v after %d", user, got, s.searches, asked, searches)
	}
}

func (s *fixture) share() { s.look = func() (Finding, Outcome) { return OtherUsers, Answered } }

func TestAnEmptyBackendIsSearchedOncePerRecheck(t *testing.T) {
	onSite(t, func(s *fixture) {
		s.expect("ann", false, 1)
		s.share()
		s.expect("ann", false, 1)
		time.Sleep(recheck)
		s.expect("ann", true, 2)
		s.expect("ann", true, 2)
	})
}

func TestAGrantIsFoundByTheNextListOfItsGranteeAlone(t *testing.T) {
	for name, announce := range map[string]func(*fixture){
		"here":          func(s *fixture) { _ = s.Grant(s.t.Context(), []string{"b"}, []string{"ann"}) },
		"another proxy": func(s *fixture) { s.Load(Directory{"b": {Grantees: map[string]uint64{"ann": 7}}}) },
		"an audit":      func(s *fixture) { s.Load(Directory{"b": {Built: time.Now(), Grantees: map[string]uint64{"ann": 0}}}) },
		"by name":       func(s *fixture) { s.Doubt("ann@example.org", "b", OtherUsers) },
	} {
		t.Run(name, func(t *testing.T) {
			onSite(t, func(s *fixture) {
				s.expect("ann@example.org", false, 1)
				s.expect("bob", false, 2)
				s.share()
				announce(s)
				s.expect("bob", false, 2)
				s.expect("ann@example.org", true, 3)
			})
		})
	}
}

func TestAuditedDirectoryPreventsSearchesAfterRecheck(t *testing.T) {
	onSite(t, func(s *fixture) {
		s.Load(Directory{"b": {Built: time.Now().Add(-24 * time.Hour)}})
		s.expect("ann", false, 0)
		time.Sleep(recheck)
		s.expect("ann", false, 0)

		s.SetWriter(func(context.Context, string, ...string) error { return errors.New("denied") })
		if s.Grant(s.t.Context(), []string{"b"}, []string{"carol"}) == nil {
			t.Fatal("a failed write was not reported")
		}
		s.expect("bob", false, 1)
	})
}

func TestABackendThatKnowsOnlyItsOwnUsersIsLeftAlone(t *testing.T) {
	onSite(t, func(s *fixture) {
		s.look = func() (Finding, Outcome) { return 0, Refused }
		for i := range 50 {
			s.list(fmt.Sprint("user", i))
		}
		s.expect("ann", false, maxRefusals)
		time.Sleep(recheck)
		s.expect("ann", false, maxRefusals+1)
		s.expect("bob", false, maxRefusals+1)
		s.share()
		_ = s.Grant(s.t.Context(), []string{"b"}, []string{"bob"})
		s.expect("bob", true, maxRefusals+2)
	})
}

func TestAHungBackendIsWaitedForOnce(t *testing.T) {
	onSite(t, func(s *fixture) {
		s.list("first")
		resume := make(chan struct{})
		s.look = func() (Finding, Outcome) { <-resume; return OtherUsers, Answered }
		began := time.Now()
		for _, user := range []string{"ann", "ann", "bob"} {
			s.list(user)
		}
		if took := time.Since(began).Truncate(wait / 10); took != wait {
			t.Errorf("three LISTs waited for %s", took)
		}
		close(resume)
		synctest.Wait()
		s.expect("ann", true, 3)
	})
}

func TestManyGrantsCostOneWrite(t *testing.T) {
	onSite(t, func(s *fixture) {
		writes := 0
		s.SetWriter(func(context.Context, string, ...string) error { writes++; return nil })
		for range 100 {
			_ = s.Grant(s.t.Context(), []string{"b"}, []string{"ann"})
		}
		if writes != 1 {
			t.Errorf("%d writes", writes)
		}
	})
}
