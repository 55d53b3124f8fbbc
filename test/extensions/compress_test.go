package extensions

import (
	"bufio"
	"bytes"
	"compress/flate"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net"
	"os/exec"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// A deflatingConn is a client's end of RFC 4978.
type deflatingConn struct {
	net.Conn
	in  io.Reader
	out *flate.Writer
	// pending joins the pieces of a flush, since the server may close the connection after the first.
	pending *bufio.Writer
}

func deflating(conn net.Conn) net.Conn {
	pending := bufio.NewWriter(conn)
	out, _ := flate.NewWriter(pending, flate.DefaultCompression)
	return &deflatingConn{conn, flate.NewReader(conn), out, pending}
}

func (c *deflatingConn) Read(p []byte) (int, error) { return c.in.Read(p) }

func (c *deflatingConn) Write(p []byte) (int, error) {
	n, err := c.out.Write(p)
	if err != nil {
		return n, err
	}
	return n, errors.Join(c.out.Flush(), c.pending.Flush())
}

func TestCompressionEndsAtTheProxy(t *testing.T) {
	t.Parallel()
	ca, pair, user := lab.NewCA(t), cyrusPair(t), lab.NewUser(t)
	certificate, relay := ca.Issue(t, "localhost"), lab.StartRelay(t, pair.Remote.Addr)
	cluster := pair.Cluster(user)
	cluster.Backends["away"] = relay.Entry()
	proxy := lab.StartProxy(t, cluster.YAML()+fmt.Sprintf("tls: {certificates: [{cert: %q, key: %q}]}\n", certificate.CertFile, certificate.KeyFile))
	message := lab.NewMessage("long")
	message.Body += strings.Repeat("A line that is much like the one before it.\r\n", 20_000)

	for _, mailbox := range []string{"Archive/clear", "Archive/secure"} {
		c := lab.Dial(t, proxy.Addr)
		if mailbox == "Archive/secure" {
			c.StartTLS(ca.Client())
		}
		expectAnswer(t, c, "COMPRESS DEFLATE", "BAD ...")
		c.Login(user, lab.Password)
		expectAnswer(t, c, "COMPRESS GZIP", "BAD ...")
		c.OK("COMPRESS DEFLATE")
		c.Wrap(deflating)
		expectAnswer(t, c, "COMPRESS DEFLATE", "NO [COMPRESSIONACTIVE] ...")
		before := proxy.Metric(t, "imapproxy_client_bytes_total")
		c.Create(mailbox)
		c.Append(mailbox, message)
		c.ExpectMessages(mailbox, message)
		if crossed := proxy.Metric(t, "imapproxy_client_bytes_total") - before; crossed == 0 || crossed > float64(len(message.Body))/10 {
			t.Errorf("%v bytes crossed for a message of %d, up and down", crossed, len(message.Body))
		}
		c.Run("C: a IDLE\nS: + ...")
		pair.Remote.Login(t, user).Append("INBOX."+strings.ReplaceAll(mailbox, "/", "."), lab.NewMessage("news"))
		c.Run("S: ...\nS: * 2 EXISTS\nC: DONE\nS: ...\nS: a OK ...\nC: b LOGOUT\nS: * BYE ...\nS: b OK ...")
	}
	if strings.Contains(relay.Traffic(lab.ToServer), "COMPRESS") {
		t.Error("the backend was asked to compress")
	}
}

// zlibFlushes prints, in hex, each argument as one piece of a stream that zlib
// has flushed in part, as mbsync and mutt do.
const zlibFlushes = `
import sys, zlib
z = zlib.compressobj(wbits=-15)
for line in sys.argv[1:]:
    print((z.compress(line.encode() + b"\r\n") + z.flush(zlib.Z_PARTIAL_FLUSH)).hex())
`

func TestPartialFlushIsAnsweredAtOnce(t *testing.T) {
	t.Parallel()
	_, c := dovecotPair(t).Start(t)
	args := []string{"-c", zlibFlushes}
	for i := range 64 { // Their lengths vary, so that they end at different bits of a byte.
		args = append(args, fmt.Sprintf(`t%d ID ("name" "%s")`, i, strings.Repeat(fmt.Sprint(i*i*7919), i%9)+strings.Repeat("qzj", i%2*i)))
	}
	pieces := strings.Fields(lab.Run(t, exec.Command(lab.RequireProgram(t, "python3"), args...)))
	c.OK("COMPRESS DEFLATE")
	raw := c.Conn()
	c.Wrap(deflating)
	for i, piece := range pieces {
		data, err := hex.DecodeString(piece)
		rig.NoError(t, err)
		_, err = raw.Write(data)
		rig.NoError(t, err)
		c.Run(fmt.Sprintf("S: * ID ...\nS: t%d OK ...", i))
	}
	if len(pieces) != 64 {
		t.Errorf("%d commands were sent", len(pieces))
	}
}

func TestCorruptCompressionEndsTheSession(t *testing.T) {
	t.Parallel()
	_, c := dovecotPair(t).Start(t)
	c.OK("COMPRESS DEFLATE")
	c.Send(string(bytes.Repeat([]byte{0xff}, 64)))
	if rest := c.ReadToEnd(); strings.Contains(rest, "OK") {
		t.Errorf("it said %q", rest)
	}
}
