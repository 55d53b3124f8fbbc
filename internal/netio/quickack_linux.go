package netio

import (
	"golang.org/x/sys/unix"
)

// quickAck sends a delayed ACK now. TCP_QUICKACK is not permanent: see tcp(7).
func (s *socket) quickAck() {
	if s.raw != nil {
		_ = s.current().Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_QUICKACK, 1) }) // It only saves time.
	}
}
