package imap2

import (
	"context"
	"errors"
	"io"
	"net"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/internal/netio"
	"github.com/imapproxy/imapproxy/test/lab"
)

func TestMain(m *testing.M) { lab.Main(m) }

var testLimits = Limits{BeforeLogin: 1 << 10, AfterLogin: 1 << 16, Stall: time.Minute, Reached: func(string) {}}

func noRedial(context.Context) (*netio.Conn, error) { return nil, errors.New("no second connection") }

// throughBoth logs in to a real server by way of IMAP2.
func throughBoth(t *testing.T, server *lab.Server, user string) *lab.Client {
	t.Helper()
	redial := func(ctx context.Context) (*netio.Conn, error) {
		modern, err := new(net.Dialer).DialContext(ctx, "tcp", server.Addr)
		if err != nil {
			return nil, err
		}
		return netio.NewConn(asOldServer(modern), lab.Timeout), nil
	}
	c := lab.NewClient(t, Back(asOldServer(lab.Connect(t, server.Addr)), redial))
	c.Login(user, lab.Password)
	return c
}

// asOldServer puts Front before a modern server, as the proxy puts it before a session.
func asOldServer(modern net.Conn) net.Conn {
	near, far := netio.Pipe()
	front := Front(far, testLimits)
	pass := func(to, from net.Conn) {
		_, _ = io.Copy(to, from)
		to.Close()
	}
	go pass(front, modern)
	go pass(modern, front)
	return near
}
