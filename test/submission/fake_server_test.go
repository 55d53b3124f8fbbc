package submission

import (
	"bufio"
	"cmp"
	"encoding/base64"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

const defaultExtensions = "PIPELINING,8BITMIME,SIZE 1000000,XCLIENT ADDR PORT NAME HELO LOGIN PROTO,AUTH PLAIN"

// A fakeServer takes mail by SMTP or LMTP, and records it. It is as lenient as any
// server: within a message, a bare CR or LF ends a line too.
type fakeServer struct {
	address, extensions string
	// replies replaces the reply to a whole command line, or to a message if the key is ".".
	// An empty reply closes the connection.
	replies map[string]string

	mu        sync.Mutex
	commands  []string
	messages  []string
	openCount int
}

// startFakeServer starts a server with comma-separated extensions. It accepts the secret lab.Password for any user.
func startFakeServer(t *testing.T, extensions string, replies map[string]string) *fakeServer {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	f := &fakeServer{address: listener.Addr().String(), extensions: cmp.Or(extensions, defaultExtensions), replies: replies}
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go f.serve(conn)
		}
	}()
	return f
}

func (f *fakeServer) serve(conn net.Conn) {
	defer conn.Close()
	f.update(func() { f.openCount++ })
	defer f.update(func() { f.openCount-- })
	r := bufio.NewReader(conn)
	for reply := "220 fake ESMTP"; reply != ""; {
		_, _ = io.WriteString(conn, reply+"\r\n")
		if strings.HasPrefix(reply, "354") {
			reply = f.receiveMessage(r)
			continue
		}
		line, err := r.ReadString('\n')
		if err != nil {
			return
		}
		if line = strings.TrimSuffix(line, "\r\n"); strings.HasPrefix(reply, "334") {
			line = "AUTH continued " + line
		}
		f.update(func() { f.commands = append(f.commands, line) })
		reply = f.getReply(line)
	}
}

func (f *fakeServer) getReply(line string) string {
	if reply, ok := f.replies[line]; ok {
		return reply
	}
	switch verb, argument, _ := strings.Cut(line, " "); verb {
	case "EHLO", "LHLO":
		return "250-fake\r\n250-" + strings.ReplaceAll(f.extensions, ",", "\r\n250-") + "\r\n250 HELP"
	case "XCLIENT":
		return "220 fake ESMTP"
	case "AUTH":
		_, encoded, hasResponse := strings.Cut(argument, " ")
		response, _ := base64.StdEncoding.DecodeString(encoded)
		if !hasResponse {
			return "334 "
		} else if strings.HasSuffix(strings.TrimRight(string(response), "\x01"), lab.Password) {
			return "235 2.7.0 OK"
		}
		return "535 5.7.8 No such user on this server"
	case "DATA":
		return "354 Continue"
	case "QUIT":
		return ""
	}
	return "250 2.0.0 From the server"
}

func (f *fakeServer) receiveMessage(r *bufio.Reader) string {
	var text []byte
	for lineStart := 0; ; {
		c, err := r.ReadByte()
		if err != nil {
			return ""
		}
		if text = append(text, c); c != '\r' && c != '\n' {
			continue
		}
		if string(text[lineStart:len(text)-1]) == "." {
			_, _ = r.ReadString('\n')
			f.update(func() { f.messages = append(f.messages, string(text[:lineStart])) })
			if reply, ok := f.replies["."]; ok {
				return reply
			}
			return fmt.Sprintf("250 2.0.0 Queued %d bytes", lineStart)
		}
		lineStart = len(text)
	}
}

func (f *fakeServer) update(change func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change()
}

// getCommands returns the commands that start with prefix, without those of health checks.
func (f *fakeServer) getCommands(prefix string) (commands []string) {
	f.update(func() { commands = slices.Clone(f.commands) })
	return slices.DeleteFunc(commands, func(line string) bool {
		return !strings.HasPrefix(line, prefix) || prefix == "" && (line == "QUIT" || strings.HasPrefix(line, "EHLO "))
	})
}

func (f *fakeServer) getMessages() (messages []string) {
	f.update(func() { messages = slices.Clone(f.messages) })
	return messages
}

func (f *fakeServer) waitForMessage(t *testing.T, substring string) string {
	t.Helper()
	index := -1
	lab.WaitUntil(t, "a message with "+substring, func() bool {
		index = slices.IndexFunc(f.getMessages(), func(message string) bool { return strings.Contains(message, substring) })
		return index >= 0
	})
	return f.getMessages()[index]
}

func (f *fakeServer) waitUntilDisconnected(t *testing.T) {
	t.Helper()
	lab.WaitUntil(t, "the server has no connection", func() (done bool) {
		f.update(func() { done = f.openCount == 0 })
		return done
	})
}

func expectStrings(t *testing.T, actual []string, expected ...string) {
	t.Helper()
	if !slices.Equal(actual, expected) {
		t.Errorf("got %q, expected %q", actual, expected)
	}
}
