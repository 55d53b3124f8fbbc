package consulkv

import (
	"bytes"
	"fmt"
	"testing"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestTransactionsAreBoundedByBytesAndByCount(t *testing.T) {
	t.Parallel()
	client, err := api.NewClient(&api.Config{Address: lab.StartConsul(t, lab.ConsulOptions{}).Addr})
	if err != nil {
		t.Fatal(err)
	}
	c := NewClient(HTTPAgent{client}, "", "test/")
	var ops []api.KVTxnOp
	for i := range 3 * MaxOps {
		ops = append(ops, api.KVTxnOp{Verb: api.KVSet, Key: fmt.Sprint("large/", i), Value: bytes.Repeat([]byte("x"), i/MaxOps*20_000)})
	}
	if err := c.TransactEach(t.Context(), ops); err != nil {
		t.Fatal(err)
	}
	// With the race detector on a busy machine, decoding all the values could exceed the timeout of one request.
	if keys, _, err := c.ListKeys(t.Context(), "large/", "", 0); len(keys) != len(ops) {
		t.Errorf("%d of %d keys were written: %v", len(keys), len(ops), err)
	}
}

func TestMain(m *testing.M) { lab.Main(m) }
