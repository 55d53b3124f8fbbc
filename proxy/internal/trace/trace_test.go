package trace

import (
	"slices"
	"strings"
	"testing"

	"go.uber.org/zap"
)

func texts(f *Follower) (all []string) {
	for len(f.Events) > 0 {
		all = append(all, (<-f.Events).Text)
	}
	return all
}

func TestATraceShowsNoSecretAndNoMessageText(t *testing.T) {
	dialogue := []struct {
		fromClient      bool
		bytes, expected string
	}{
		{true, "a SELECT \"My mail\"\r\n", `a SELECT "My mail"`},
		{false, "a OK ends in {5}\r\n", "a OK ends in {5}"},
		{true, "b APPEND INBOX {17+}\r\nx SELECT secret\r\n\r\n", "b APPEND INBOX {17+}"},
		{true, "c APPEND Missing {999}\r\n", "c APPEND Missing {999}"},
		{false, "c NO [TRYCREATE] No\r\n", "c NO [TRYCREATE] No"},
		{true, "d UID SEARCH TEXT secret\r\n", "d UID SEARCH ..."},
		{true, "e APPEND x CATENATE (URL \"/a;urlauth=anonymous:internal:secret\")\r\n", `e APPEND x CATENATE (URL "/a;urlauth= ...`},
		{true, "secret words\r\n", "(another command)"},
		{false, "* 1 FETCH (ENVELOPE (\"a \\\" secret\" {6}\r\nsecret \"secret\") UID 7)\r\n", `* 1 FETCH (ENVELOPE ("..." {6} "...") UID 7)`},
		{false, "* 2 FETCH (BODY[] \"" + strings.Repeat("secret", 500) + "\" BODY[1] {8}\r\nsecret\r\n)\r\n", `* 2 FETCH (BODY[] "..."`},
		{false, "* METADATA INBOX (/private/comment \"secret\")\r\n", "* METADATA ..."},
	}
	for _, size := range []int{1, 5, 10_000} {
		var (
			hub      Hub
			expected []string
		)
		f, _ := hub.Follow("ann")
		tap := hub.TapClient("ann", "1")
		for _, step := range dialogue {
			for piece := range slices.Chunk([]byte(step.bytes), size) {
				map[bool]func([]byte){true: tap.Received, false: tap.Sent}[step.fromClient](piece)
			}
			expected = append(expected, step.expected)
		}
		if got := texts(f); !slices.Equal(got, expected) {
			t.Errorf("in pieces of %d:\n%s", size, strings.Join(got, "\n"))
		}
	}
}

func TestOnlyTheFollowedUsersEntriesAreTracedAndNoneWaits(t *testing.T) {
	var hub Hub
	f, _ := hub.Follow("ann", "ann@example.org")
	log := hub.Tee(zap.NewNop())
	log.Info("login failed", zap.String("user", "bob"))
	for range backlog + 3 {
		log.Info("login failed", zap.String("session", "1"), zap.String("user", "ann@example.org"), zap.String("backend", "one"))
	}
	if got := texts(f); len(got) != backlog || got[0] != "login failed; backend: one" || f.Lost.Load() != 3 {
		t.Errorf("%d events, such as %q, and %d lost", len(got), got[0], f.Lost.Load())
	}
	if hub.Unfollow(f); hub.Follows("ann") {
		t.Error("she is still followed")
	}
}
