package lab

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"time"
)

// The kernel gives outgoing connections ports from 32768 up, so one below that
// stays free between our choosing it and a server's binding it.
const (
	firstPort = 20000
	portCount = 12000
)

// ports reserves port N by locking byte N of a file that all test binaries
// share. Such locks do not exclude their own process, hence the map.
var ports struct {
	sync.Mutex
	locks *os.File
	taken map[int]bool
	next  int
}

// FreeAddr returns a loopback address on which nothing listens, and which no
// other test is given until this one ends.
func FreeAddr(t testing.TB) string {
	t.Helper()
	port, err := reservePort()
	must(t, err)
	t.Cleanup(func() { releasePort(port) })
	return loopback(port)
}

// Port returns the port of an address.
func Port(addr string) string {
	_, port, _ := net.SplitHostPort(addr)
	return port
}

func loopback(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }

func reservePort() (int, error) {
	ports.Lock()
	defer ports.Unlock()
	if ports.locks == nil {
		path := fmt.Sprintf("/tmp/imapproxy-ports-%d.lock", os.Geteuid()) // Runs with different values of TMPDIR share the ports.
		locks, err := os.OpenFile(path, os.O_CREATE|os.O_RDWR|syscall.O_NOFOLLOW, 0o600)
		if err != nil {
			return 0, err
		}
		ports.locks, ports.taken, ports.next = locks, map[int]bool{}, rand.IntN(portCount)
	}
	for range portCount {
		ports.next++
		port := firstPort + ports.next%portCount
		if ports.taken[port] || lockPort(port, syscall.F_WRLCK) != nil {
			continue
		}
		ports.taken[port] = true
		if bindable(port) {
			return port, nil
		}
	}
	return 0, errors.New("no free port")
}

func releasePort(port int) {
	ports.Lock()
	defer ports.Unlock()
	delete(ports.taken, port)
	_ = lockPort(port, syscall.F_UNLCK)
}

func lockPort(port int, kind int16) error {
	return syscall.FcntlFlock(ports.locks.Fd(), syscall.F_SETLK, &syscall.Flock_t{Type: kind, Start: int64(port), Len: 1})
}

func bindable(port int) bool {
	// A child forked meanwhile would hold the socket until its exec.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	fd, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM, 0)
	if err != nil {
		return false
	}
	defer func() { _ = syscall.Close(fd) }()
	return syscall.Bind(fd, &syscall.SockaddrInet4{Port: port, Addr: [4]byte{127, 0, 0, 1}}) == nil
}

// IsListening reports whether the address accepts connections.
func IsListening(addr string) bool {
	conn, err := net.DialTimeout("tcp", addr, time.Second)
	if err != nil {
		return false
	}
	_ = conn.Close()
	return true
}
