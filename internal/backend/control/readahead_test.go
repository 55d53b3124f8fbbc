package control

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"
)

func TestReadAhead(t *testing.T) {
	var requests []string
	d, err := open(t, "secret", func(w http.ResponseWriter, r *http.Request) {
		var calls [][3]json.RawMessage
		_ = json.NewDecoder(r.Body).Decode(&calls)
		var users, replies []string
		for _, call := range calls {
			var query struct{ User string }
			_ = json.Unmarshal(call[1], &query)
			reply := `["doveadmResponse",[` + strings.Repeat("{},", len(query.User)-1) + `{}],"c"]` // One script for each letter.
			if query.User == "failing" {
				reply = `["error",{"type":"exitCode","exitCode":75},"c"]`
			}
			users, replies = append(users, query.User), append(replies, reply)
		}
		if requests = append(requests, strings.Join(users, " ")); !slices.Contains(users, "crashing") {
			fmt.Fprintf(w, "[%s]", strings.Join(replies, ","))
		}
	})
	if err != nil {
		t.Fatal(err)
	}
	d.cache = new(Cache)
	expect := func(user, upcoming string, expectedRequests ...string) {
		t.Helper()
		requests = nil
		count, err := d.CountScripts(WithUpcoming(t.Context(), strings.Fields(upcoming)), user)
		if (err != nil) != (user == "failing") || err == nil && count != len(user) || !slices.Equal(requests, expectedRequests) {
			t.Errorf("%s: %d scripts, error %v, requests %q; expected the requests %q", user, count, err, requests, expectedRequests)
		}
	}
	expect("a", "bb failing * ccc", "a bb failing ccc")
	expect("bb", "ccc")
	expect("bb", "ccc", "bb") // A reply is used once.
	expect("failing", "", "failing")
	expect("a", "crashing", "a crashing", "a")

	for key, reply := range d.cache.early {
		reply.requestedAt = time.Now().Add(-readAheadTTL)
		d.cache.early[key] = reply
	}
	expect("ccc", "", "ccc")
}
