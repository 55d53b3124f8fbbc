package packed_test

import (
	"bytes"
	"compress/gzip"
	"slices"
	"testing"

	"github.com/imapproxy/imapproxy/internal/allocationtest"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/internal/packed"
)

func FuzzPack(f *testing.F) {
	f.Add("shared/a\tmail1\nshared/b=20c\t{\"pool\":[\"a\",\"b\"],\"mount\":\"#news.<é>\\\\\"}\n")
	f.Add("shared\t'null'\nshared/x\t'007'\nshared/y\ttrue")
	f.Add("user/a\tb\n\n")
	shared, _ := routing.ParseKey("shared")
	f.Fuzz(func(t *testing.T, text string) {
		allocationtest.Limit(t, len(text))
		var data bytes.Buffer
		w, _ := gzip.NewWriterLevel(&data, gzip.NoCompression)
		if _, err := w.Write([]byte(text)); err != nil || w.Close() != nil {
			t.Fatal(err)
		}
		entries, err := new(packed.Decoder).Decode(shared.Bucket(), data.Bytes())
		if err != nil {
			return
		}
		routing.NewBucket("example.org", entries)
		encoded, err := packed.Encode(entries)
		if err != nil {
			t.Fatal(err)
		}
		again, err := new(packed.Decoder).Decode(shared.Bucket(), encoded)
		if err != nil || !slices.EqualFunc(entries, again, func(a, b routing.Entry) bool { return a.Key == b.Key && a.Spec.String() == b.Spec.String() }) {
			t.Errorf("%q does not survive being packed again: %v", text, err)
		}
	})
}
