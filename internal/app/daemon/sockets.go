package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"syscall"

	"github.com/cloudflare/tableflip"
	"go.uber.org/zap"
	"golang.org/x/net/netutil"
)

const (
	imapService  = "imap"
	adminService = "admin"
)

// An endpoint is an address and what answers there, until its listener is closed.
type endpoint struct {
	// service is imapService for clients of any protocol, which the log names if it is not empty.
	service, protocol, address string
	serve                      func(net.Listener) error
}

// An osListener is a TCP or Unix listener.
type osListener interface {
	tableflip.Listener
	File() (*os.File, error)
}

// A socket is an endpoint that is bound. Each configuration listens on a
// descriptor of its own, and they overlap, so no client is refused in between.
type socket struct {
	endpoint
	listener osListener
	acceptor net.Listener  // listener, as it is served
	fresh    bool          // the configuration before did not have it
	served   chan struct{} // closed when serve has returned; nil before it starts
}

// sockets holds the listening sockets, by a key that a successor will compute alike.
type sockets struct {
	shared  *tableflip.Fds
	log     *zap.Logger
	open    map[string]*socket
	started bool
	// inherits says that this process has a predecessor.
	inherits bool
}

func newSockets(upgrader *tableflip.Upgrader, log *zap.Logger) *sockets {
	return &sockets{shared: upgrader.Fds, log: log, inherits: upgrader.HasParent()}
}

// prepare binds the endpoints. The function that it returns puts them in place
// of the present ones.
func (s *sockets) prepare(endpoints []endpoint) (commit func(), err error) {
	next := map[string]*socket{}
	for _, e := range endpoints {
		key := e.service + " " + e.address
		for next[key] != nil { // Port 0 may be asked for more than once.
			key += "+"
		}
		listener, err := s.bind(key, e.address)
		if err != nil {
			for _, unused := range next {
				unused.close(unused.fresh && s.open != nil)
			}
			return nil, err
		}
		fresh := s.open[key] == nil
		next[key] = &socket{endpoint: e, listener: listener, acceptor: e.acceptor(listener, !fresh || s.inherits), fresh: fresh}
	}
	return func() {
		for key, old := range s.open {
			old.close(next[key] == nil)
			if next[key] == nil {
				s.log.Info("no longer listening", old.fields()...)
			}
		}
		if s.open = next; s.started {
			s.start()
		}
	}, nil
}

// bind returns the socket that this process or its predecessor has under key, or a new one.
func (s *sockets) bind(key, address string) (osListener, error) {
	if present := s.open[key]; present != nil {
		return duplicate(present.listener)
	}
	inherited, err := s.shared.Listener("tcp", key)
	if err != nil {
		return nil, err
	}
	if listener, ok := inherited.(osListener); ok {
		if isListening(listener) && !isUnreachable(listener) {
			return listener, nil
		}
		_ = listener.Close()
	}
	listener, err := listen(address)
	if err != nil {
		return nil, fmt.Errorf("listen on %s: %w", address, err)
	}
	if err := s.shared.AddListener("tcp", key, listener); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

func listen(address string) (osListener, error) {
	if filepath.IsAbs(address) {
		return listenUnix(address)
	}
	config := net.ListenConfig{KeepAlive: -1}
	config.SetMultipathTCP(false) // Every ordinary client would pay for falling back from it.
	bound, err := config.Listen(context.Background(), "tcp", address)
	listener, _ := bound.(osListener)
	return listener, err
}

// start serves every socket, and from now on those of each new configuration.
func (s *sockets) start() {
	s.started = true
	for _, socket := range s.open {
		if socket.served != nil {
			continue
		}
		socket.served = make(chan struct{})
		go func() {
			defer close(socket.served)
			if err := socket.serve(socket.acceptor); err != nil && !errors.Is(err, net.ErrClosed) {
				s.log.Error("a listener failed", append(socket.fields(), zap.Error(err))...)
			}
		}()
		if socket.fresh {
			s.log.Info("listening", socket.fields()...)
		}
	}
}

// close stops this process from serving a service. A successor is not disturbed.
func (s *sockets) close(service string) {
	for key, socket := range s.open {
		if socket.service == service {
			socket.close(false)
			delete(s.open, key)
		}
	}
}

// close stops serving. With everywhere, it also stops the kernel from queueing
// clients on other descriptors of the socket: tableflip keeps one, and has no way
// to give it up.
func (s *socket) close(everywhere bool) {
	var other osListener
	if everywhere {
		other, _ = duplicate(s.listener)
	}
	_ = s.acceptor.Close() // Closing only the listener would not wake an acceptor that is at its limit.
	if s.served != nil {
		<-s.served
	}
	if other != nil {
		control(other, func(fd int) { _ = syscall.Shutdown(fd, syscall.SHUT_RDWR) })
		_ = other.Close()
	}
}

// acceptor returns a listener with the service's limit, and with TCP keep-alives
// off even if it was copied from a descriptor. Package net would probe every 15
// seconds, which keeps a phone's radio awake; autologout ends dead sessions instead.
func (e endpoint) acceptor(listener osListener, copied bool) net.Listener {
	acceptor := net.Listener(listener)
	if tcp, ok := listener.(*net.TCPListener); ok && copied {
		acceptor = unprobed{tcp}
	}
	if e.service == adminService {
		return netutil.LimitListener(acceptor, maxAdminConnections)
	}
	return acceptor
}

// unprobed turns keep-alives off for a listener that cannot be configured so.
type unprobed struct{ *net.TCPListener }

func (l unprobed) Accept() (net.Conn, error) {
	conn, err := l.AcceptTCP()
	if err != nil {
		return nil, err
	}
	_ = conn.SetKeepAlive(false)
	return conn, nil
}

func (s *socket) fields() []zap.Field {
	return []zap.Field{zap.String("service", cmp.Or(s.protocol, s.service)), zap.Stringer("address", s.listener.Addr())}
}

// isListening is false for a socket that a predecessor closed everywhere.
func isListening(l osListener) (listening bool) {
	control(l, func(fd int) {
		accepts, err := syscall.GetsockoptInt(fd, syscall.SOL_SOCKET, syscall.SO_ACCEPTCONN)
		listening = err != nil || accepts != 0
	})
	return listening
}

func control(l osListener, use func(fd int)) {
	if raw, err := l.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { use(int(fd)) })
	}
}

func duplicate(l osListener) (osListener, error) {
	file, err := l.File()
	if err != nil {
		return nil, err
	}
	defer file.Close()
	copied, err := net.FileListener(file)
	listener, _ := copied.(osListener)
	return listener, err
}
