// Command canned is an IMAP server that answers the benchmark's commands from
// memory. It also speaks POP3, LMTP and submission, and answers nginx's HTTP lookups with its own address.
package main

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

const capabilities = "IMAP4rev1 SASL-IR LITERAL+ ID ENABLE IDLE NAMESPACE UNSELECT UIDPLUS AUTH=PLAIN"

func main() {
	imap, lookups := flag.String("imap", "", "address for IMAP"), flag.String("http", "", "address for nginx's lookups")
	pop3, lmtp := flag.String("pop3", "", "address for POP3"), flag.String("lmtp", "", "address for LMTP")
	submission := flag.String("submission", "", "address for submission")
	imaps, cert, key := flag.String("imaps", "", "address for IMAP with TLS"), flag.String("cert", "", "certificate file"), flag.String("key", "", "key file")
	flag.Parse()
	certificate, certificateErr := tls.LoadX509KeyPair(*cert, *key)
	host, port, addressErr := net.SplitHostPort(*imap)
	_, submissionPort, submissionErr := net.SplitHostPort(*submission)
	if err := errors.Join(addressErr, submissionErr, certificateErr); err != nil {
		log.Fatal(err)
	}
	go accept(*pop3, servePOP3)
	go accept(*lmtp, serveSMTP)
	go accept(*submission, serveSMTP)
	go func() {
		server := http.Server{Addr: *lookups, ReadHeaderTimeout: time.Minute, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Auth-Status", "OK")
			w.Header().Set("Auth-Server", host)
			w.Header().Set("Auth-Port", port)
			if r.Header.Get("Auth-Protocol") == "smtp" {
				w.Header().Set("Auth-Port", submissionPort)
			}
		})}
		log.Fatal(server.ListenAndServe())
	}()
	data, config := answers(), &tls.Config{Certificates: []tls.Certificate{certificate}, MinVersion: tls.VersionTLS13}
	go accept(*imaps, func(conn net.Conn) { serve(tls.Server(conn, config), data) })
	accept(*imap, func(conn net.Conn) { serve(conn, data) })
}

func accept(address string, serve func(net.Conn)) {
	ln, err := new(net.ListenConfig).Listen(context.Background(), "tcp", address)
	for err == nil {
		var conn net.Conn
		if conn, err = ln.Accept(); err == nil {
			go serve(conn)
		}
	}
	log.Fatal(err)
}

// answers returns the untagged data for each command that has any.
func answers() map[string][]byte {
	var flags []byte
	for i := 1; i <= 10_000; i++ {
		flags = fmt.Appendf(flags, "* %d FETCH (UID %d FLAGS (\\Seen))\r\n", i, i)
	}
	body := bytes.Repeat([]byte(strings.Repeat("x", 62)+"\r\n"), 1<<20/64)
	return map[string][]byte{
		"CAPABILITY":          []byte("* CAPABILITY " + capabilities + "\r\n"),
		"NAMESPACE":           []byte("* NAMESPACE ((\"\" \"/\")) NIL NIL\r\n"),
		"SELECT INBOX":        []byte("* FLAGS (\\Seen)\r\n* 10000 EXISTS\r\n* OK [UIDVALIDITY 1] Valid\r\n"),
		"FETCH 1 FLAGS":       []byte("* 1 FETCH (UID 1 FLAGS (\\Seen))\r\n"),
		"FETCH 1:* FLAGS":     flags,
		"FETCH 1 BODY.PEEK[]": fmt.Appendf(nil, "* 1 FETCH (BODY[] {%d}\r\n%s)\r\n", len(body), body),
		"LOGOUT":              []byte("* BYE Logging out\r\n"),
	}
}

// named has each connection that has sent FETCH n UID, by that n. PUSH n, from another, tells it of new mail.
var named sync.Map

func serve(conn net.Conn, data map[string][]byte) {
	defer conn.Close()
	r := bufio.NewReader(conn)
	_, _ = io.WriteString(conn, "* OK [CAPABILITY "+capabilities+"] Ready\r\n")
	for {
		line, received, err := readCommand(r, conn)
		if err != nil {
			return
		}
		tag, command, _ := strings.Cut(line, " ")
		status := "OK Completed"
		switch verb, args, _ := strings.Cut(command, " "); {
		case verb == "FETCH" && strings.HasSuffix(args, " UID"):
			named.Store(strings.TrimSuffix(args, " UID"), conn)
		case verb == "PUSH":
			entry, _ := named.Load(args)
			if other, found := entry.(net.Conn); found {
				_, _ = io.WriteString(other, "* 10000 EXISTS\r\n")
			}
			continue
		case command == "IDLE" || command == "AUTHENTICATE PLAIN":
			_, _ = io.WriteString(conn, "+ \r\n")
			if _, err := r.ReadString('\n'); err != nil {
				return
			}
		case verb == "LOGIN" || verb == "AUTHENTICATE":
			status = "OK [CAPABILITY " + capabilities + "] Logged in"
		case verb == "APPEND":
			status = "OK Stored " + strconv.FormatInt(received, 10)
		}
		reply := net.Buffers{data[command], []byte(tag + " " + status + "\r\n")}
		if len(reply[0]) < 1000 { // With TLS, each piece would be a packet.
			reply = net.Buffers{slices.Concat(reply...)}
		}
		if _, err := reply.WriteTo(conn); err != nil || command == "LOGOUT" {
			return
		}
	}
}

// readCommand returns a command's first line, and the size of its literals, which it discards.
func readCommand(r *bufio.Reader, conn net.Conn) (first string, literals int64, err error) {
	for {
		line, err := r.ReadString('\n')
		if line = strings.TrimSpace(line); first == "" {
			first = line
		}
		if err != nil || !strings.HasSuffix(line, "}") {
			return first, literals, err
		}
		count, nonSync := strings.CutSuffix(line[strings.LastIndexByte(line, '{')+1:len(line)-1], "+")
		size, err := strconv.ParseInt(count, 10, 64)
		if err != nil {
			return "", 0, err
		}
		if !nonSync {
			_, _ = io.WriteString(conn, "+ Go ahead\r\n")
		}
		// A large piece at a time, so that the server is not what is slow.
		if _, err := io.CopyBuffer(struct{ io.Writer }{io.Discard}, io.LimitReader(r, size), make([]byte, min(size+1, 128<<10))); err != nil {
			return "", 0, err
		}
		literals += size
	}
}
