package extension

import (
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/routing/routingtest"
)

func offer(list string) Offer { return OfferOf(backend.ParseCapabilities(list)) }

func expect(t *testing.T, list List, has, lacks string) {
	t.Helper()
	if slices.ContainsFunc(strings.Fields(has), func(name string) bool { return !list.Has(name) }) || slices.ContainsFunc(strings.Fields(lacks), list.Has) {
		t.Errorf("got %s; expected %s, and none of %s", list, has, lacks)
	}
}

func TestAnOfferIsWhatEveryBackendHas(t *testing.T) {
	rich, poor := offer("IDLE UIDPLUS QRESYNC SORT APPENDLIMIT=500"), offer("IDLE UIDPLUS CONDSTORE APPENDLIMIT=100")
	both := rich.And(poor).And(OfferOf(nil))
	expect(t, AfterLogin(routingtest.Table(t, "{}"), both), "IDLE MOVE CONDSTORE APPENDLIMIT=100 LIST-STATUS", "QRESYNC SORT ACL IMAP4rev2")
	if lost := both.LostSince(rich); !slices.Equal(lost, []string{"QRESYNC", "SORT"}) {
		t.Errorf("lost %v", lost)
	}
}

func TestTheOperatorAddsAndWithdraws(t *testing.T) {
	table := routingtest.Table(t, "settings: {capabilities: {enable: [XLIST], disable: [CONDSTORE, LITERAL+]}}")
	expect(t, AfterLogin(table, offer("QRESYNC")), "IMAP4rev1 XLIST LITERAL-", "CONDSTORE QRESYNC LITERAL+")
}
