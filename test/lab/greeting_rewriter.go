package lab

import (
	"bufio"
	"context"
	"io"
	"net"
	"strings"
	"testing"
)

// StartGreetingRewriter relays connections to a server, and replaces a word of its greeting,
// so that a real server is not recognized as its product. It returns its address.
func StartGreetingRewriter(t testing.TB, target, name, replacement string) string {
	t.Helper()
	l := new(listener)
	l.listen(t, func(ctx context.Context, client *net.TCPConn) {
		server, err := new(net.Dialer).DialContext(ctx, "tcp", target)
		if err != nil {
			return
		}
		defer server.Close()
		go func() {
			_, _ = io.Copy(server, client)
			_ = server.Close()
		}()
		responses := bufio.NewReader(server)
		greeting, _ := responses.ReadString('\n')
		_, _ = io.Copy(client, io.MultiReader(strings.NewReader(strings.ReplaceAll(greeting, name, replacement)), responses))
	})
	return l.Addr
}
