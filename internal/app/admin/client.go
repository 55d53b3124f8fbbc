package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
)

// maxReplyBytes is room for a full page of the longest names.
const maxReplyBytes = 64 << 20

// A Client calls one proxy's API.
type Client struct {
	base  *url.URL
	token string
	http  *http.Client
}

// NewClient returns a client for the proxy at a URL, or at an address in the form of admin.address.
func NewClient(address, token string) (*Client, error) {
	if !strings.Contains(address, "://") {
		host, port, err := net.SplitHostPort(address)
		if err != nil {
			return nil, fmt.Errorf("%q is neither HOST:PORT nor a URL", address)
		}
		if host == "" || net.ParseIP(host).IsUnspecified() {
			host = "localhost"
		}
		address = "http://" + net.JoinHostPort(host, port)
	}
	base, err := url.Parse(address)
	if err != nil {
		return nil, err
	}
	return newClient(base, token, &http.Transport{DisableKeepAlives: true}), nil
}

func newClient(base *url.URL, token string, transport *http.Transport) *Client {
	return &Client{base: base.JoinPath("api/v1"), token: token, http: &http.Client{
		Timeout: writeTimeout,
		// The token goes only to base: through no HTTP_PROXY, and after no redirect.
		Transport:     transport,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
}

// Sessions returns all the sessions that match.
func (c *Client) Sessions(ctx context.Context, filter Filter) ([]Session, error) {
	sessions := []Session{}
	query := filter.query()
	query.Set("limit", strconv.Itoa(maxLimit))
	for {
		reply, err := call[sessionsReply](ctx, c, http.MethodGet, "sessions", query)
		if err != nil {
			return nil, err
		}
		if sessions = append(sessions, reply.Sessions...); reply.Next == "" {
			return sessions, nil
		}
		query.Set("after", reply.Next)
	}
}

// KickMatching ends the sessions that match, and returns how many there were.
func (c *Client) KickMatching(ctx context.Context, filter Filter) (int, error) {
	reply, err := call[kickReply](ctx, c, http.MethodDelete, "sessions", filter.query())
	return reply.Kicked, err
}

func call[T any](ctx context.Context, c *Client, method, path string, query url.Values) (reply T, err error) {
	response, err := c.send(ctx, method, path, query)
	if err != nil {
		return reply, err
	}
	defer response.Body.Close()
	if json.NewDecoder(io.LimitReader(response.Body, maxReplyBytes)).Decode(&reply) != nil {
		return reply, c.notAPI(response)
	}
	return reply, nil
}

func (c *Client) notAPI(response *http.Response) error {
	return fmt.Errorf("%s does not answer as imapproxy's API does (%s)", c.base.Host, response.Status)
}

// send returns a response only if its status is OK.
func (c *Client) send(ctx context.Context, method, path string, query url.Values) (*http.Response, error) {
	target := c.base.JoinPath(path)
	target.RawQuery = query.Encode()
	request, err := http.NewRequestWithContext(ctx, method, target.String(), nil)
	if err != nil {
		return nil, err
	}
	request.Header.Set("Authorization", "Bearer "+c.token)
	response, err := c.http.Do(request)
	if err != nil {
		return nil, fmt.Errorf("cannot reach the proxy at %s: %w", c.base.Host, errors.Unwrap(err))
	} else if response.StatusCode == http.StatusOK {
		return response, nil
	}
	defer response.Body.Close()
	refused := &refusal{status: response.StatusCode}
	if json.NewDecoder(io.LimitReader(response.Body, maxReplyBytes)).Decode(refused) != nil || refused.Message == "" {
		return nil, c.notAPI(response)
	}
	return nil, refused
}
