package netio

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"testing"
	"time"
)

func TestAPipeDeliversEverythingThatWasWrittenBeforeClose(t *testing.T) {
	near, far := Pipe()
	sent := make([]byte, 5*pipeCapacity+1)
	_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
	go func() {
		_, _ = near.Write(sent)
		_ = near.Close()
	}()
	if got, err := io.ReadAll(far); err != nil || !bytes.Equal(got, sent) {
		t.Errorf("got %d bytes, %v", len(got), err)
	}
	if _, err := far.Write([]byte("x")); !errors.Is(err, io.ErrClosedPipe) {
		t.Errorf("a write after Close: %v", err)
	}
}

func TestAPipeIsBoundedAndOutlivesItsDeadlines(t *testing.T) {
	near, far := Pipe()
	_ = near.SetDeadline(time.Now().Add(time.Millisecond))
	if n, err := near.Write(make([]byte, 2*pipeCapacity)); n != pipeCapacity || !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("wrote %d bytes, %v", n, err)
	}
	if _, err := near.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("read: %v", err)
	}
	_ = near.SetDeadline(time.Time{})
	go func() { _, _ = far.Write([]byte("x")) }()
	if n, err := near.Read(make([]byte, 1)); n != 1 {
		t.Errorf("read: %v", err)
	}
}

func TestAWriteFailsOnlyOnceThePeerHasStoppedReading(t *testing.T) {
	near, _ := Pipe()
	c := NewConn(near, time.Millisecond)
	c.Put(make([]byte, 2*pipeCapacity))
	if err := c.Flush(); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("got %v", err)
	}
	if _, out := c.Traffic(); out != pipeCapacity {
		t.Errorf("%d bytes were written", out)
	}
}
