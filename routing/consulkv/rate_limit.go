package consulkv

import (
	"errors"
	"math/rand/v2"
	"net/http"
	"time"
)

const (
	// rateLimitTimeout is how long a request is repeated while Consul answers 429. It is below RequestTimeout.
	rateLimitTimeout = 10 * time.Second
	// The backoff doubles from minBackoff to maxBackoff.
	minBackoff, maxBackoff = 50 * time.Millisecond, time.Second
)

// ErrRateLimited reports that Consul has answered 429 for all of rateLimitTimeout.
var ErrRateLimited = errors.New("429 Too Many Requests: raise the agent's limits.rpc_rate or limits.http_max_conns_per_client, or the servers' limits.request_limits")

// A BackoffTransport repeats a request that Consul has refused with 429, and so has not run.
// It works below Consul's client, which drops the status of a transaction.
type BackoffTransport struct{ Base http.RoundTripper }

// RoundTrip implements [http.RoundTripper].
func (t BackoffTransport) RoundTrip(request *http.Request) (*http.Response, error) {
	ctx, deadline := request.Context(), time.Now().Add(rateLimitTimeout)
	for backoff := minBackoff; ; backoff = min(2*backoff, maxBackoff) {
		response, err := t.Base.RoundTrip(request)
		if err != nil || response.StatusCode != http.StatusTooManyRequests {
			return response, err
		}
		_ = response.Body.Close()
		Sleep(ctx, backoff/2+rand.N(backoff/2)) //nolint:gosec // Jitter needs no secrecy.
		if ctx.Err() != nil || time.Now().After(deadline) || request.Body != nil && request.GetBody == nil {
			return nil, errors.Join(ErrRateLimited, ctx.Err())
		}
		if request = request.Clone(ctx); request.GetBody != nil {
			if request.Body, err = request.GetBody(); err != nil {
				return nil, err
			}
		}
	}
}
