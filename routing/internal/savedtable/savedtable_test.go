package savedtable

import (
	"bytes"
	"os"
	"testing"

	"github.com/hashicorp/consul/api"
)

func TestOnlyAWholeFileOfThisClusterIsRead(t *testing.T) {
	dir := t.TempDir()
	saved := &Table{Prefix: "mail", Pairs: api.KVPairs{{Key: "routes/default", Value: []byte("one")}}, Packs: map[int][]byte{7: []byte("pack")}}
	if err := (&Writer{Dir: dir}).Write(saved); err != nil {
		t.Fatal(err)
	}
	if got, err := Read(dir, "mail"); err != nil || got.Format != inlineFormat || !isSameContent(got, saved) {
		t.Fatalf("got %+v, %v", got, err)
	}
	if _, err := Read(dir, "other"); err == nil {
		t.Error("another cluster's table was read")
	}
	whole, _ := os.ReadFile(Path(dir))
	for damage, data := range map[string][]byte{
		"empty": nil, "cut short": whole[:len(whole)/2],
		"another key":    bytes.Replace(whole, []byte("default"), []byte("defaulx"), 1),
		"another bucket": bytes.Replace(whole, []byte(`"7"`), []byte(`"8"`), 1),
		"a later format": bytes.Replace(whole, []byte(`"format":1`), []byte(`"format":3`), 1),
	} {
		if err := os.WriteFile(Path(dir), data, 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := Read(dir, "mail"); err == nil {
			t.Errorf("%s: it was read", damage)
		}
	}
}
