package handover

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/proxy/internal/capability"
)

func view(next uint32, messages ...Message) *View {
	return &View{Selection: backend.Selection{UIDNext: next, HighestModSeq: 50}, Messages: messages}
}

func TestCompareReportsOnlyDifferences(t *testing.T) {
	known := view(6, Message{UID: 1}, Message{UID: 2}, Message{UID: 3, Flags: "a"}, Message{UID: 4, Unreported: true}, Message{UID: 5, ModSeq: 7})
	now := view(7, Message{UID: 1}, Message{UID: 3, Flags: "b"}, Message{UID: 4}, Message{UID: 5, ModSeq: 9}, Message{UID: 6})
	const flags = "* 3 FETCH (UID 3 FLAGS (b))\r\n* 4 FETCH (UID 4 FLAGS ())\r\n"
	for enabled, expected := range map[capability.Enabled]string{0: flags, capability.Condstore: flags + "* 5 FETCH (UID 5 FLAGS () MODSEQ (9))\r\n"} {
		if d, err := Compare(known, now, enabled); err != nil || string(d.Fetches) != expected || !slices.Equal(d.Expunged, Expunged{{2, 2}}) {
			t.Errorf("got %q and %v, %v", d.Fetches, d.Expunged, err)
		}
	}
}

func TestCompareRejectsUnreportableDifferences(t *testing.T) {
	for name, views := range map[string][2]*View{
		"a message in the middle":  {view(4, Message{UID: 3}), view(4, Message{UID: 2}, Message{UID: 3})},
		"a UID yet to be given":    {view(3, Message{UID: 3}), view(3)},
		"a lower mod-sequence":     {view(2, Message{UID: 1, ModSeq: 51}), view(2, Message{UID: 1})},
		"a message without a name": {view(2, Message{}), view(2)},
	} {
		if _, err := Compare(views[0], views[1], capability.Condstore|capability.QResync); !errors.Is(err, ErrDiffers) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestNumbersAreTranslatedBothWays(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 200 {
		var expunged Expunged
		var left []Message
		for n := 1; n <= 12; n++ {
			if random.IntN(3) == 0 {
				expunged = append(expunged, ExpungedMessage{n, uint32(n)})
			} else {
				left = append(left, Message{UID: uint32(n)})
			}
		}
		for i, m := range left {
			there, hadExpunged := expunged.ToBackend(fmt.Append(nil, m.UID), 12)
			if expunged.ToClient(i+1) != int(m.UID) || hadExpunged || string(there) != fmt.Sprintf("%d:%[1]d", i+1) {
				t.Fatalf("with %v gone, %d is %s, and %d is %d", expunged, m.UID, there, i+1, expunged.ToClient(i+1))
			}
		}
		v := &View{Messages: left}
		if expunged.AddTo(v); len(v.Messages) != 12 || !slices.IsSortedFunc(v.Messages, func(a, b Message) int { return int(a.UID) - int(b.UID) }) {
			t.Fatalf("with %v gone, the client's view is %v", expunged, v.Messages)
		}
	}
}

func TestSearchesAndTheirResultsAreTranslated(t *testing.T) {
	expunged := Expunged{{2, 20}, {5, 50}}
	for client, expected := range map[string]string{
		"3:* LARGER 3 UID 3":                "2:3 LARGER 3 UID 3",
		`OR 2 (NOT 4,$) HEADER 3 "3" 4`:     `OR (NOT ALL) (NOT 3:3,$) HEADER 3 "3" 3:3`,
		"SUBJECT {3}\r\n4 4 MODSEQ 4 *":     "SUBJECT {3}\r\n4 4 MODSEQ 4 (NOT ALL)",
		`MODSEQ "/flags/\\seen" all 4 4:1 `: `MODSEQ "/flags/\\seen" all 4 1:3 `,
	} {
		if got := expunged.CriteriaToBackend([]byte(client), 5); string(got) != expected {
			t.Errorf("%q became %q", client, got)
		}
	}
	for response, expected := range map[string]string{
		"* SEARCH 1 2 (MODSEQ 3)": "* SEARCH 1 3 (MODSEQ 3)",
		"* SEARCH":                "* SEARCH",
		"* THREAD (2 (3)(4))(1)":  "* THREAD (3 (4)(6))(1)",
		`* ESEARCH (TAG "2") MIN 2 COUNT 3 ALL 1:4 PARTIAL (2:3 2:3)`: `* ESEARCH (TAG "2") MIN 3 COUNT 3 ALL 1,3:4,6 PARTIAL (2:3 3:4)`,
		`* ESEARCH (TAG "a") UID ALL 2`:                               `* ESEARCH (TAG "a") UID ALL 2`,
	} {
		if got := expunged.ResultToClient([]byte(response), response[2] == 'E'); string(got) != expected {
			t.Errorf("%q became %q", response, got)
		}
	}
	if got := string(expunged.Responses(false)) + string(expunged.Responses(true)); got != "* 5 EXPUNGE\r\n* 2 EXPUNGE\r\n* VANISHED 20,50\r\n" {
		t.Errorf("got %q", got)
	}
}
