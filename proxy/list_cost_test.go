package proxy_test

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/proxy"
	"github.com/imapproxy/imapproxy/routing/routingtest"
	"github.com/imapproxy/imapproxy/test/memcluster"
)

// startCannedBackend starts a server that answers every LIST with mailboxCount children of parent, and returns its address.
func startCannedBackend(t testing.TB, parent string, mailboxCount int) string {
	var rows []byte
	for _, i := range rand.New(rand.NewPCG(1, 2)).Perm(mailboxCount) {
		rows = fmt.Appendf(rows, "* LIST (\\HasNoChildren) \"/\" %s/mailbox%d\r\n", parent, i)
	}
	responses := map[string][]byte{
		"CAPABILITY": []byte("* CAPABILITY IMAP4rev1 NAMESPACE CHILDREN\r\n"), "NAMESPACE": []byte("* NAMESPACE ((\"\" \"/\")) NIL NIL\r\n"), "LIST": rows,
	}
	listener := memcluster.Listen(t)
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				defer conn.Close()
				_, _ = io.WriteString(conn, "* OK ready\r\n")
				for lines := bufio.NewScanner(conn); lines.Scan(); {
					words := strings.Fields(lines.Text())
					_, _ = conn.Write(responses[words[1]])
					_, _ = io.WriteString(conn, words[0]+" OK done\r\n")
				}
			}()
		}
	}()
	return listener.Addr().String()
}

// newLargeListing returns a function that lists 3 * mailboxCount mailboxes on three backends through a proxy.
func newLargeListing(t testing.TB, mailboxCount int) (runList func()) {
	var backends []string
	for _, name := range []string{"a", "b", "c"} {
		backends = append(backends, fmt.Sprintf("%s: {address: %q, tls: none}", name, startCannedBackend(t, name, mailboxCount)))
	}
	server, listener := proxy.New(proxy.Options{}), memcluster.Listen(t)
	server.SetTable(routingtest.Table(t, "{backends: {"+strings.Join(backends, ", ")+"}, routes: {default: a, user/alice/b: b, user/alice/c: c}}"))
	go func() { _ = server.Serve(listener, proxy.Listener{}) }()
	t.Cleanup(func() { _ = server.Shutdown(t.Context()) })
	conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	reader := bufio.NewReaderSize(conn, 64<<10)
	runCommand := func(command string) (lineCount int) {
		_, _ = io.WriteString(conn, "a "+command+"\r\n")
		for ; ; lineCount++ {
			line, err := reader.ReadSlice('\n')
			if bytes.HasPrefix(line, []byte("a OK")) {
				return lineCount
			} else if err != nil || line[0] != '*' {
				t.Fatalf("%s: got %q, %v", command, line, err)
			}
		}
	}
	runCommand("LOGIN alice pass")
	return func() {
		if rowCount := runCommand(`LIST "" *`); rowCount != 3*mailboxCount+3 {
			t.Fatalf("got %d rows, expected %d", rowCount, 3*mailboxCount+3)
		}
	}
}

func TestLargeListAllocatesLittleForEachMailbox(t *testing.T) {
	const mailboxCount, maxAllocationsPerMailbox = 1000, 3.5
	allocationCount := testing.AllocsPerRun(5, newLargeListing(t, mailboxCount))
	if perMailbox := allocationCount / (3 * mailboxCount); perMailbox > maxAllocationsPerMailbox {
		t.Errorf("got %.1f allocations for each mailbox, expected at most %.1f", perMailbox, maxAllocationsPerMailbox)
	}
}

func BenchmarkLargeList(b *testing.B) {
	runList := newLargeListing(b, 3334)
	b.ReportAllocs()
	for b.Loop() {
		runList()
	}
}
