package placement

import (
	"testing"

	"github.com/imapproxy/imapproxy/routing/routingtest"
)

func TestTheEmptiestFillsFirstAndThenAllByWeight(t *testing.T) {
	loads := Routed(routingtest.Table(t, `
backends: {big: {address: big, weight: 3}, small: {address: small}}
routes: {default: big, user/a: small, user/b: small, user/b/Archive: big, shared/news: [small, big]}`))
	big, small := loads.Of("big"), loads.Of("small")
	if big.Users != 0 || !big.Fallback || !big.Replica || small.Users != 2 || small.Fallback || small.Replica {
		t.Fatalf("got %+v and %+v", big, small)
	}
	for range 6 {
		if b := loads.Place(); b.Name != "big" {
			t.Fatalf("%s was chosen at %d and %d users", b.Name, big.Users, small.Users)
		}
	}
	for range 32 {
		loads.Place()
	}
	if big.Users != 30 || small.Users != 10 {
		t.Errorf("%d and %d users", big.Users, small.Users)
	}
}
