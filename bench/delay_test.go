package bench

import (
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/test/lab"
)

// addRoundTrip returns text, in which each address of server now leads there with a delay.
func addRoundTrip(b *testing.B, text string, server *lab.Server, roundTrip time.Duration) string {
	for _, address := range []string{server.Addr, server.ControlAddr} {
		if address != "" && roundTrip > 0 {
			text = strings.ReplaceAll(text, address, startDelayRelay(b, address, roundTrip/2))
		}
	}
	return text
}

// startDelayRelay returns an address that leads to target, with a delay in each direction.
func startDelayRelay(b *testing.B, target string, delay time.Duration) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { _ = listener.Close() })
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			go func() {
				time.Sleep(2 * delay) // TCP's handshake
				server, err := net.Dial("tcp", target)
				if err != nil {
					_ = client.Close()
					return
				}
				go copyDelayed(server, client, delay)
				copyDelayed(client, server, delay)
			}()
		}
	}()
	return listener.Addr().String()
}

func copyDelayed(destination, source net.Conn, delay time.Duration) {
	type segment struct {
		data []byte
		due  time.Time
	}
	segments := make(chan segment, 1024)
	go func() {
		defer close(segments)
		for buffer := make([]byte, 64<<10); ; {
			n, err := source.Read(buffer)
			if segments <- (segment{slices.Clone(buffer[:n]), time.Now().Add(delay)}); err != nil {
				return
			}
		}
	}()
	for s := range segments {
		time.Sleep(time.Until(s.due))
		_, _ = destination.Write(s.data) // The other direction's read fails too.
	}
	_ = destination.Close()
}
