package lab

import (
	"encoding/binary"
	"io"
	"net"
	"os"
	"sync"
	"time"
)

// serveSaslauthd answers Cyrus's password checks as saslauthd would, so that a
// new user costs no process and no write to a database that Cyrus is reading.
func serveSaslauthd(path string, verify func(name, password string) bool) (stop func(), err error) {
	return serveUnix(path, func(conn net.Conn) { answerSaslauthd(conn, verify) })
}

// serveUnix answers each connection to a socket that anybody may use, and then closes it.
func serveUnix(path string, answer func(net.Conn)) (stop func(), err error) {
	listener, err := net.Listen("unix", path)
	if err != nil {
		return nil, err
	}
	var running sync.WaitGroup
	running.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			running.Go(func() {
				defer conn.Close()
				answer(conn)
			})
		}
	})
	return func() {
		_ = listener.Close()
		running.Wait()
	}, os.Chmod(path, 0o666)
}

// answerSaslauthd reads four counted strings, and writes one.
func answerSaslauthd(conn net.Conn, verify func(name, password string) bool) {
	_ = conn.SetDeadline(time.Now().Add(Timeout))
	var fields [4]string
	for i := range fields {
		var size uint16
		if binary.Read(conn, binary.BigEndian, &size) != nil {
			return
		}
		field := make([]byte, size)
		if _, err := io.ReadFull(conn, field); err != nil {
			return
		}
		fields[i] = string(field)
	}
	name, password, realm := fields[0], fields[1], fields[3]
	if realm != "" && realm != cyrusRealm {
		name += "@" + realm
	}
	verdict := "\x00\x02NO"
	if verify(name, password) {
		verdict = "\x00\x02OK"
	}
	_, _ = io.WriteString(conn, verdict)
}
