package control

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/routing"
)

func open(t *testing.T, password string, post http.HandlerFunc) (*Doveadm, error) {
	t.Helper()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, given, _ := r.BasicAuth(); given != "secret" {
			w.WriteHeader(http.StatusUnauthorized)
		} else if r.Method == http.MethodGet {
			_, _ = io.WriteString(w, "[]")
		} else {
			post(w, r)
		}
	}))
	t.Cleanup(server.Close)
	return openDoveadm(t.Context(), &routing.Backend{Control: &routing.Control{URL: server.URL}}, "doveadm", password, backend.ToolOptions(""), nil)
}

func TestAWrongPasswordIsExplainedAndNotQuoted(t *testing.T) {
	if _, err := open(t, "hunter2", nil); err == nil || !strings.Contains(err.Error(), "doveadm_password") || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("got %v", err)
	}
}

func TestOnlyDoveadmsOwnCodeMeansThatThereIsNoUser(t *testing.T) {
	for reply, noUser := range map[string]bool{
		`[["error",{"type":"exitCode","exitCode":67},"c"]]`: true,
		`[["error",{"type":"exitCode","exitCode":75},"c"]]`: false,
		`[["error",{"type":"unAuthorized"},"c"]]`:           false,
		`<html>`: false,
	} {
		d, err := open(t, "secret", func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, reply) })
		if err != nil {
			t.Fatal(err)
		}
		if _, err = Call[[]struct{}](t.Context(), d, "user", struct{}{}); err == nil || errors.Is(err, ErrNoUser) != noUser {
			t.Errorf("%s: %v", reply, err)
		}
	}
}

func TestThePasswordFollowsNoRedirect(t *testing.T) {
	posts := 0
	d, err := open(t, "secret", func(w http.ResponseWriter, r *http.Request) {
		posts++
		http.Redirect(w, r, "/elsewhere", http.StatusTemporaryRedirect)
	})
	if err != nil {
		t.Fatal(err)
	}
	if _, err := d.Users(t.Context()); err == nil || posts != 1 {
		t.Errorf("%d requests, and %v", posts, err)
	}
}

func TestMalformedUserEntryIsAnError(t *testing.T) {
	result := callResult{command: "user", output: []byte(`{"ann": {"home": "/home/ann", "mail": 1}}`)}
	if fields, err := result.parseUser(); err == nil {
		t.Errorf("got %+v, expected an error", fields)
	}
}
