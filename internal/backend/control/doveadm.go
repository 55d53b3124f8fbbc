package control

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/routing"
)

const (
	// maxReply bounds the body of one reply, which may list every user.
	maxReply = 512 << 20
	// idleConnections is how many connections are kept between calls.
	idleConnections = 16
)

// A Doveadm is Dovecot's doveadm HTTP API.
type Doveadm struct {
	url, user, password string
	client              *http.Client
	cache               *Cache
	doveadmFeatures

	filesOnce sync.Once
	files     bool
}

type doveadmFeatures struct {
	// namesFilters is set from Dovecot 2.4 on.
	namesFilters  bool
	hasEncryption bool
}

// An ExitError is the exit code of a doveadm command that failed.
type ExitError int

// The exit codes that say something of the command's subject.
const (
	ErrNoUser   ExitError = 67
	ErrNotFound ExitError = 68
)

func (e ExitError) Error() string {
	switch e {
	case ErrNoUser:
		return "there is no such user"
	case ErrNotFound:
		return "it does not exist"
	}
	return fmt.Sprintf("exit code %d; Dovecot's log has the cause", int(e))
}

func openDoveadm(ctx context.Context, b *routing.Backend, user, password string, options *backend.Options, cache *Cache) (*Doveadm, error) {
	// The certificate is checked against the backend's ca_file and server_name,
	// or without the latter, against the URL's host.
	trust, err := backend.TLSConfig(&routing.Backend{CAFile: b.CAFile, ServerName: b.ServerName}, options.BaseDir)
	if err != nil {
		return nil, err
	}
	d := &Doveadm{
		url:  strings.TrimSuffix(strings.TrimRight(b.Control.URL, "/"), "/doveadm/v1") + "/doveadm/v1",
		user: user, password: password, cache: cache,
		client: &http.Client{
			Timeout: options.Timeout,
			Transport: &http.Transport{
				DialContext:     newGuardedDial(options),
				TLSClientConfig: trust, TLSHandshakeTimeout: options.ConnectTimeout, MaxIdleConnsPerHost: idleConnections,
			},
			// The password goes to the address in the entry, and to no other.
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		},
	}
	if d.doveadmFeatures, err = cache.orEmpty().features.getOrLoad(cacheKey{url: d.url}, func() (doveadmFeatures, error) { return d.readFeatures(ctx) }); err != nil {
		d.Close()
		return nil, err
	}
	return d, nil
}

// readFeatures lists the commands, which also proves the address and the password.
func (d *Doveadm) readFeatures(ctx context.Context) (f doveadmFeatures, err error) {
	var commands []struct {
		Command    string
		Parameters []struct{ Name string }
	}
	err = d.exchange(ctx, http.MethodGet, nil, func(body []byte) error { return json.Unmarshal(body, &commands) })
	for _, command := range commands {
		f.hasEncryption = f.hasEncryption || command.Command == "mailboxCryptokeyList"
		for _, p := range command.Parameters {
			f.namesFilters = f.namesFilters || p.Name == "filterName"
		}
	}
	return f, err
}

func newGuardedDial(options *backend.Options) func(ctx context.Context, network, address string) (net.Conn, error) {
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := (&net.Dialer{Timeout: options.ConnectTimeout}).DialContext(ctx, network, address)
		if err != nil || options.WriteGuard == nil {
			return conn, err
		}
		return guardedConn{conn, options.WriteGuard}, nil
	}
}

// A guardedConn applies [backend.Options.WriteGuard].
type guardedConn struct {
	net.Conn
	guard func() error
}

func (c guardedConn) Write(p []byte) (int, error) {
	if err := c.guard(); err != nil {
		return 0, err
	}
	return c.Conn.Write(p)
}

// Close drops the idle connections.
func (d *Doveadm) Close() { d.client.CloseIdleConnections() }

// Call runs one command, such as "mailboxUpdate". P is a struct or map of its
// parameters, and R is what its output is decoded into. If the command runs and
// fails, the error wraps an [ExitError].
func Call[R, P any](ctx context.Context, d *Doveadm, command string, parameters P) (result R, err error) {
	return call(ctx, d, command, parameters).decode[R]()
}

func call[P any](ctx context.Context, d *Doveadm, command string, parameters P) callResult {
	results, err := tryEach(ctx, d, command, parameters)
	if err != nil {
		return callResult{err: err}
	}
	return results[0]
}

// callEach is tryEach for calls whose output is not needed. It fails if any call does.
func callEach[P any](ctx context.Context, d *Doveadm, command string, parameters ...P) error {
	results, err := tryEach(ctx, d, command, parameters...)
	for _, r := range results {
		if r.err != nil {
			return r.err
		}
	}
	return err
}

type callResult struct {
	command string
	output  json.RawMessage
	err     error
}

func (r callResult) decode[R any]() (value R, err error) {
	if r.err != nil {
		return value, r.err
	} else if err := json.Unmarshal(r.output, &value); err != nil {
		return value, fmt.Errorf("doveadm %s: %w", r.command, err)
	}
	return value, nil
}

// tryEach runs one command several times in one request, since Dovecot starts a process for each request.
func tryEach[P any](ctx context.Context, d *Doveadm, command string, parameters ...P) (results []callResult, err error) {
	name, _ := json.Marshal(command)
	var calls []json.RawMessage
	for _, p := range parameters {
		encoded, err := json.Marshal(p)
		if err != nil {
			return nil, err
		}
		calls = append(calls, fmt.Appendf(nil, `[%s,%s,"c"]`, name, encoded))
	}
	request, _ := json.Marshal(calls)
	var replies [][3]json.RawMessage // each is a kind, the content and the tag
	if err := d.exchange(ctx, http.MethodPost, request, func(body []byte) error {
		if json.Unmarshal(body, &replies) != nil || len(replies) != len(calls) {
			return errors.New("the reply is not doveadm's; Dovecot's log may have the cause")
		}
		return nil
	}); err != nil {
		return nil, fmt.Errorf("doveadm %s: %w", command, err)
	}
	results = make([]callResult, len(replies))
	for i, reply := range replies {
		if results[i].command, results[i].output = command, reply[1]; string(reply[0]) != `"doveadmResponse"` {
			results[i].err = fmt.Errorf("doveadm %s: %w", command, failureIn(reply[1]))
		}
	}
	return results, nil
}

var errUnknownCommand = errors.New(`it was refused as "unknownMethod"`)

func failureIn(content json.RawMessage) error {
	var failure struct {
		Type     string    `json:"type"`
		ExitCode ExitError `json:"exitCode"`
	}
	if err := json.Unmarshal(content, &failure); failure.Type == "unknownMethod" {
		return errUnknownCommand
	} else if err != nil || failure.Type != "exitCode" {
		return fmt.Errorf("it was refused as %q", failure.Type)
	}
	return failure.ExitCode
}

func (d *Doveadm) exchange(ctx context.Context, method string, body []byte, read func([]byte) error) error {
	request, err := http.NewRequestWithContext(ctx, method, d.url, bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.SetBasicAuth(d.user, d.password)
	request.Header.Set("Content-Type", "application/json")
	response, err := d.client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	reply, err := io.ReadAll(io.LimitReader(response.Body, maxReply+1))
	switch {
	case response.StatusCode == http.StatusUnauthorized:
		return fmt.Errorf("%s refused the credentials; the user must be doveadm, and the password Dovecot's doveadm_password", d.url)
	case response.StatusCode != http.StatusOK:
		return fmt.Errorf("%s answered with HTTP status %d", d.url, response.StatusCode)
	case err != nil:
		return err
	case len(reply) > maxReply:
		return fmt.Errorf("the reply is larger than %d MB", maxReply>>20)
	}
	return read(reply)
}
