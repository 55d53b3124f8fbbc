package progress_test

import (
	"errors"
	"testing"

	"github.com/imapproxy/imapproxy/internal/ops/migrate/progress"
	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/test/memconsul"
)

func TestWorkersShareOneLimit(t *testing.T) {
	const limit = 4
	ctx, kv := t.Context(), consulkv.NewClient(memconsul.New(), "", "test/")
	join := func() *progress.Worker {
		w, err := progress.Join(ctx, kv, progress.Plan{From: "old", To: []string{"new"}}, 100)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { w.Leave(ctx) })
		return w
	}
	buckets := map[int]*progress.Bucket{}
	claim := func(w *progress.Worker, number int, expected error) {
		t.Helper()
		b, err := w.Claim(ctx, number, limit)
		if !errors.Is(err, expected) {
			t.Fatalf("bucket %d: got %v, expected %v", number, err, expected)
		} else if err == nil {
			buckets[number] = b
		}
	}
	finish := func(number int) {
		if err := buckets[number].Finish(ctx); err != nil {
			t.Fatal(err)
		}
	}
	expectShare := func(w *progress.Worker, expected float64) {
		t.Helper()
		if load, err := w.ReadLoad(ctx); err != nil || load.GetOwnShare() != expected {
			t.Errorf("the share is %v, expected %v; error %v", load.GetOwnShare(), expected, err)
		}
	}

	first := join()
	for number := range limit {
		claim(first, number, nil)
	}
	expectShare(first, 1)
	second := join()
	claim(second, 0, progress.ErrClaimed)
	claim(second, 4, progress.ErrBusy)

	finish(0)
	claim(first, 4, progress.ErrBusy) // It has more than its half.
	claim(second, 4, nil)
	expectShare(first, 0.75)
	expectShare(second, 0.25)

	first.Leave(ctx)
	for number := 1; number < limit; number++ {
		claim(second, number, nil)
	}
	claim(second, 5, progress.ErrBusy)
	expectShare(second, 1)
}
