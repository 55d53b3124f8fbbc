package daemon

import (
	"errors"
	"io/fs"
	"net"
	"os"
	"syscall"
)

// listenUnix binds a Unix socket. Like a port on loopback, it is open to every
// local user who can reach it, so its directory decides who may deliver.
func listenUnix(path string) (osListener, error) {
	removeIfStale(path)
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: path, Net: "unix"})
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(path, 0o666); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	listener.SetUnlinkOnClose(false) // A successor or the next configuration may go on with it.
	return listener, nil
}

// removeIfStale removes a socket's file if no process listens on it any more.
func removeIfStale(path string) {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() != fs.ModeSocket {
		return
	}
	if conn, err := net.Dial("unix", path); err == nil {
		_ = conn.Close()
	} else if errors.Is(err, syscall.ECONNREFUSED) {
		_ = os.Remove(path)
	}
}

// isUnreachable reports whether a listener is a Unix socket that was closed
// everywhere. Unlike a port, it still claims to be listening.
func isUnreachable(l net.Listener) bool {
	address, ok := l.Addr().(*net.UnixAddr)
	if !ok {
		return false
	}
	removeIfStale(address.Name)
	_, err := os.Lstat(address.Name)
	return err != nil
}
