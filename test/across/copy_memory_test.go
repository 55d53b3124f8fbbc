package across

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/test/lab"
)

// BenchmarkCopyAcross reports the proxy's peak memory, and how often it waits
// for a backend, over one COPY from a scripted source to a sink.
func BenchmarkCopyAcross(b *testing.B) {
	for _, load := range []struct{ messages, size int }{{1, 4 << 10}, {1, 1 << 30}, {10_000, 4 << 10}, {100_000, 4 << 10}, {1_000_000, 4 << 10}} {
		b.Run(fmt.Sprintf("%dx%dKiB", load.messages, load.size>>10), func(b *testing.B) {
			var waits, stored atomic.Int64
			proxy := lab.StartProxy(b, lab.Cluster{
				Backends: map[string]string{"source": startBulkSource(b, load.messages, load.size, &waits).Entry(), "sink": lab.Entry(startSink(b, &waits, &stored))},
				Routes:   map[string]string{"default": "source", "user/alice/Far": "sink"},
			}.YAML())
			c := proxy.Login(b, "alice")
			c.OK("SELECT INBOX")
			b.SetBytes(int64(load.messages) * int64(load.size))
			for b.Loop() {
				c.Send("a COPY 1:* Far\r\n")
				_ = c.Conn().SetDeadline(time.Now().Add(10 * time.Minute))
				if reply, err := bufio.NewReader(c.Conn()).ReadString('\n'); !strings.HasPrefix(reply, "a OK") {
					b.Fatal(reply, err)
				}
			}
			if want := int64(b.N) * int64(load.messages) * int64(load.size); stored.Load() != want {
				b.Fatalf("the sink got %d bytes, want %d", stored.Load(), want)
			}
			b.ReportMetric(peakMiB(b, proxy.PID()), "peak-MiB")
			b.ReportMetric(float64(waits.Load())/float64(b.N), "waits/op")
		})
	}
}

func peakMiB(b *testing.B, pid int) float64 {
	b.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err != nil {
		b.Skip(err)
	}
	kib, _ := strconv.ParseFloat(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)[1]), 64)
	return kib / 1024
}

// startBulkSource serves messages whose size is a multiple of 4 KiB.
func startBulkSource(b *testing.B, messages, size int, waits *atomic.Int64) *lab.Fake {
	b.Helper()
	block := strings.Repeat(strings.Repeat("x", 62)+"\r\n", 64)
	fetch := func(c *lab.FakeConn) {
		waits.Add(1)
		first, last := 1, messages
		if n, _ := fmt.Sscanf(c.Args, "%d:%d", &first, &last); n == 1 && !strings.Contains(c.Args, "*") {
			last = first
		}
		out := bufio.NewWriterSize(fakeWriter{c}, 64<<10)
		for uid := first; uid <= last; uid++ {
			switch fmt.Fprintf(out, "* %d FETCH (UID %[1]d ", uid); {
			case strings.Contains(c.Args, "BODY"):
				fmt.Fprintf(out, "BODY[] {%d}\r\n", size)
				for range size / len(block) {
					fmt.Fprint(out, block)
				}
			case strings.Contains(c.Args, "FLAGS"):
				fmt.Fprintf(out, `FLAGS (\Seen) INTERNALDATE %q`, plainDate)
			default:
				fmt.Fprintf(out, "INTERNALDATE %q", plainDate)
			}
			fmt.Fprint(out, ")\r\n")
		}
		out.Flush()
		c.Respond("$tag OK done")
	}
	return lab.StartFake(b, lab.Script{On: map[string]lab.Handler{"FETCH": fetch, "UID FETCH": fetch}})
}

type fakeWriter struct{ *lab.FakeConn }

func (w fakeWriter) Write(p []byte) (int, error) {
	if !w.Send(string(p)) {
		return 0, net.ErrClosed
	}
	return len(p), nil
}

// startSink returns the address of a server that counts literals and keeps none.
func startSink(b *testing.B, waits, stored *atomic.Int64) string {
	b.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		b.Fatal(err)
	}
	var running sync.WaitGroup
	context.AfterFunc(b.Context(), func() { listener.Close() })
	b.Cleanup(running.Wait)
	running.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			context.AfterFunc(b.Context(), func() { conn.Close() })
			running.Go(func() { sink(conn, waits, stored) })
		}
	})
	return listener.Addr().String()
}

func sink(conn net.Conn, waits, stored *atomic.Int64) {
	const ok = "OK [CAPABILITY IMAP4rev1 SASL-IR AUTH=PLAIN NAMESPACE LITERAL+ MULTIAPPEND] fine\r\n"
	fmt.Fprint(conn, "* "+ok)
	in := bufio.NewReaderSize(conn, 256<<10)
	for line, err := in.ReadString('\n'); err == nil; line, err = in.ReadString('\n') {
		tag, command, _ := strings.Cut(line, " ")
		for strings.HasSuffix(line, "}\r\n") {
			digits, unasked := strings.CutSuffix(line[strings.LastIndexByte(line, '{')+1:len(line)-3], "+")
			if !unasked {
				waits.Add(1)
				fmt.Fprint(conn, "+ go on\r\n")
			}
			size, _ := strconv.ParseInt(digits, 10, 64)
			size, _ = io.CopyN(io.Discard, in, size)
			stored.Add(size)
			line, _ = in.ReadString('\n')
		}
		if strings.HasPrefix(command, "NAMESPACE") {
			fmt.Fprint(conn, `* NAMESPACE (("" "/")) NIL NIL`+"\r\n")
		}
		fmt.Fprint(conn, tag+" "+ok)
	}
}
