package rig

import (
	"encoding/json"
	"io"
	"net/http"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

// The admin token, and the section of a configuration file that asks for it.
const (
	AdminToken   = "test-admin-token"
	AdminSection = `admin: {address: "${admin}", token_file: admin.token}` + "\n"
)

// AdminFiles returns the file that AdminSection names.
func AdminFiles() map[string]string { return map[string]string{"admin.token": AdminToken + "\n"} }

// StartProxyWithAPI starts a proxy whose API takes AdminToken.
func StartProxyWithAPI(t *testing.T, config string) *lab.Proxy {
	t.Helper()
	return lab.StartProxyWith(t, lab.ProxyOptions{Config: AdminSection + config, Files: AdminFiles()})
}

// FetchHTTP makes one request on a connection of its own.
func FetchHTTP(method, target, authorization string) (status int, body string, err error) {
	request, err := http.NewRequest(method, target, http.NoBody)
	if err != nil {
		return 0, "", err
	}
	request.Header.Set("Authorization", authorization)
	response, err := (&http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: lab.Timeout}).Do(request)
	if err != nil {
		return 0, "", err
	}
	defer response.Body.Close()
	content, err := io.ReadAll(response.Body)
	return response.StatusCode, string(content), err
}

// CallAPI requests a path below /api/v1/.
func CallAPI(t *testing.T, p *lab.Proxy, method, path, authorization string) (status int, body string) {
	t.Helper()
	status, body, err := FetchHTTP(method, "http://"+p.Admin+"/api/v1/"+path, authorization)
	if err != nil {
		t.Fatal(err)
	}
	return status, body
}

// FromJSON decodes text, or fails the test.
func FromJSON[T any](t *testing.T, text string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v in %.500s", err, text)
	}
	return value
}

// GetAPI gets a path below /api/v1/ with AdminToken, and decodes the reply.
func GetAPI[T any](t *testing.T, p *lab.Proxy, path string) T {
	t.Helper()
	status, body := CallAPI(t, p, http.MethodGet, path, "Bearer "+AdminToken)
	if status != http.StatusOK {
		t.Fatalf("GET %s: %d %s", path, status, body)
	}
	return FromJSON[T](t, body)
}

// ExpectHTTPStatus gets a path from the admin listener, without a token.
func ExpectHTTPStatus(t *testing.T, p *lab.Proxy, path string, expected int) {
	t.Helper()
	if status, body := p.Get(t, path); status != expected {
		t.Errorf("GET %s: %d %s, expected %d", path, status, body, expected)
	}
}
