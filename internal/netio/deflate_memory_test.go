package netio

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"io"
	"net"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/klauspost/compress/flate"
)

func measureLiveHeap() int64 {
	runtime.GC()
	runtime.GC() // A sync.Pool keeps its items for one cycle.
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestBlockedCompressedDownloadHoldsNoDeflater(t *testing.T) {
	const clientCount, maxBytesPerClient, readBytes = 10, 160 << 10, 100 << 10
	message := make([]byte, 2*blockSize)
	_, _ = rand.Read(message)
	var (
		tasks   sync.WaitGroup
		clients []net.Conn
	)
	defer tasks.Wait()
	before := measureLiveHeap()
	for range clientCount {
		near, client := net.Pipe() // It has no buffer, so a write blocks until it is read.
		defer client.Close()
		backendEnd, server := net.Pipe()
		from, to := NewConn(backendEnd, time.Minute), NewConn(near, time.Minute)
		if err := to.Wrap(Deflate(10)); err != nil {
			t.Fatal(err)
		}
		tasks.Go(func() { _, _ = server.Write(message) })
		tasks.Go(func() {
			defer from.Close()
			defer to.Close()
			_, _ = from.CopyLiteral(to, int64(len(message)))
		})
		if _, err := io.CopyN(io.Discard, client, readBytes); err != nil {
			t.Fatal(err)
		}
		clients = append(clients, client)
	}
	if perClient := (measureLiveHeap() - before) / int64(len(clients)); perClient > maxBytesPerClient {
		t.Errorf("a blocked client holds %d bytes, expected at most %d", perClient, maxBytesPerClient)
	} else {
		t.Logf("a blocked client holds %d bytes", perClient)
	}
}

func TestChunksOfOneWriteInflateAsOneStream(t *testing.T) {
	var text []byte
	for i := 0; len(text) < 3*bufferSize; i++ {
		text = fmt.Appendf(text, "* %d FETCH (FLAGS ())\r\n", i)
	}
	near, far := net.Pipe()
	conn := Deflate(10)(near)
	defer conn.Close()
	go func() { _, _ = conn.Write(text) }()
	compressed, got := &countingReader{r: far}, make([]byte, len(text))
	if _, err := io.ReadFull(flate.NewReader(compressed), got); err != nil || !bytes.Equal(got, text) {
		t.Fatalf("the inflated text differs: %v", err)
	}
	if compressed.n > int64(len(text)/4) {
		t.Errorf("%d bytes were compressed to %d, expected at most a quarter", len(text), compressed.n)
	}
}
