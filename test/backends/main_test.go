// Package backends tests how the proxy reaches its backends: TLS, health checks, replicas
// and pools.
package backends

import (
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestMain(m *testing.M) { lab.MainWithoutRaceServer(m) }
