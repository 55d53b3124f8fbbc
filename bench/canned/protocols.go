package main

import (
	"bufio"
	"bytes"
	"net"
	"strconv"
	"strings"
)

var megabyte = "+OK\r\n" + strings.Repeat(strings.Repeat("x", 62)+"\r\n", 1<<20/64) + ".\r\n"

// converse greets a client, and sends what answer gives for each command's first word.
// As real servers do, it sends the replies to pipelined commands together.
func converse(conn net.Conn, greeting string, answer func(verb string, r *bufio.Reader, w *bufio.Writer) string) {
	defer conn.Close()
	r, w := bufio.NewReaderSize(conn, 64<<10), bufio.NewWriter(conn)
	for reply, verb := greeting, ""; ; reply = answer(verb, r, w) {
		_, _ = w.WriteString(reply) // Flush reports its error.
		if (r.Buffered() == 0 || verb == "QUIT") && w.Flush() != nil || verb == "QUIT" {
			return
		}
		line, err := r.ReadString('\n')
		if err != nil {
			return
		}
		verb, _, _ = strings.Cut(strings.TrimSpace(line), " ")
	}
}

func servePOP3(conn net.Conn) {
	converse(conn, "+OK Ready\r\n", func(verb string, _ *bufio.Reader, _ *bufio.Writer) string {
		switch verb {
		case "CAPA":
			return "+OK\r\nUSER\r\nSASL PLAIN\r\nUIDL\r\nPIPELINING\r\n.\r\n"
		case "RETR":
			return megabyte
		}
		return "+OK 1 1048576\r\n"
	})
}

// serveSMTP serves both LMTP and submission.
func serveSMTP(conn net.Conn) {
	converse(conn, "220 canned\r\n", func(verb string, r *bufio.Reader, w *bufio.Writer) string {
		switch verb {
		case "LHLO":
			return "250-canned\r\n250-8BITMIME\r\n250-ENHANCEDSTATUSCODES\r\n250 PIPELINING\r\n"
		case "EHLO":
			return "250-canned\r\n250-8BITMIME\r\n250-AUTH PLAIN\r\n250-ENHANCEDSTATUSCODES\r\n250 PIPELINING\r\n"
		case "AUTH":
			return "235 2.7.0 OK\r\n"
		case "QUIT":
			return "221 2.0.0 Bye\r\n"
		case "DATA":
			_, _ = w.WriteString("354 Go ahead\r\n")
			_ = w.Flush()
			if size := countBody(r); size != 4<<10 && size != 1<<20 && size != 100<<20 {
				return "554 5.6.0 The size is wrong: " + strconv.Itoa(size) + "\r\n"
			}
		}
		return "250 2.0.0 OK\r\n"
	})
}

// countBody reads a message, and returns the size of its lines of x. A proxy may add headers.
func countBody(r *bufio.Reader) (size int) {
	for {
		line, err := r.ReadSlice('\n')
		if err != nil || bytes.Equal(line, []byte(".\r\n")) {
			return size
		} else if line[0] == 'x' {
			size += len(line)
		}
	}
}
