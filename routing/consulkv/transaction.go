package consulkv

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/hashicorp/consul/api"
)

const (
	// MaxOps and maxTxnBytes are the most that Consul takes in a transaction, as it is installed.
	MaxOps      = 64
	maxTxnBytes = 512 << 10
)

// ErrConflict says that a transaction's condition did not hold.
var ErrConflict = errors.New("someone else changed the same entry")

// Transact runs operations, whose keys are relative to the prefix, atomically.
// It returns the pairs that they read, likewise relative.
func (c *Client) Transact(ctx context.Context, ops ...api.KVTxnOp) (pairs api.KVPairs, err error) {
	attempts := 0
	err = c.Request(ctx, func(ctx context.Context) (err error) {
		attempts++
		pairs, err = c.transactOnce(ctx, ops)
		return err
	})
	// A leader may commit a transaction and die before it answers. The next
	// attempt then conflicts with the first.
	if attempts > 1 && errors.Is(err, ErrConflict) && c.inEffect(ctx, ops) {
		return nil, nil
	}
	return pairs, err
}

func (c *Client) transactOnce(ctx context.Context, ops []api.KVTxnOp) (api.KVPairs, error) {
	txn := make(api.TxnOps, 0, len(c.conditions)+len(ops))
	for _, op := range slices.Concat(c.conditions, ops) {
		txn = append(txn, c.withPrefix(op))
	}
	response, err := c.Agent.Transact(ctx, txn)
	if err != nil {
		return nil, err
	}
	if len(response.Errors) > 0 {
		var causes []string
		for _, cause := range response.Errors {
			causes = append(causes, cause.What)
		}
		if err = errors.New(strings.Join(causes, "; ")); !IsDenied(err) {
			err = fmt.Errorf("%w: %w", ErrConflict, err)
		}
		return nil, err
	}
	var pairs api.KVPairs
	for _, result := range response.Results[min(len(c.conditions), len(response.Results)):] { // Each condition has one result.
		if result.KV != nil {
			result.KV.Key = strings.TrimPrefix(result.KV.Key, c.Prefix)
			pairs = append(pairs, result.KV)
		}
	}
	return pairs, nil
}

func (c *Client) withPrefix(op api.KVTxnOp) *api.TxnOp {
	op.Key = c.Prefix + op.Key
	return &api.TxnOp{KV: &op}
}

// inEffect reports whether ops write something, and every key is as they leave it.
func (c *Client) inEffect(ctx context.Context, ops []api.KVTxnOp) bool {
	var checks []api.KVTxnOp
	written := map[string][]byte{}
	for _, op := range ops {
		switch op.Verb {
		case api.KVSet, api.KVCAS:
			checks, written[op.Key] = append(checks, api.KVTxnOp{Verb: api.KVGet, Key: op.Key}), op.Value
		case api.KVDelete, api.KVDeleteCAS:
			checks = append(checks, Unchanged(op.Key, nil))
		default:
		}
	}
	if len(checks) == 0 {
		return false
	}
	pairs, err := c.Transact(ctx, checks...)
	return err == nil && !slices.ContainsFunc(pairs, func(p *api.KVPair) bool { return !bytes.Equal(p.Value, written[p.Key]) })
}

// TransactEach runs any number of operations, in as few transactions as will
// hold them. Each transaction starts with the conditions.
func (c *Client) TransactEach(ctx context.Context, ops []api.KVTxnOp, conditions ...api.KVTxnOp) error {
	for len(ops) > 0 {
		count, size := 0, c.encodedSize(slices.Concat(c.conditions, conditions)...)
		for ; count < min(len(ops), c.MaxOps()-len(conditions)); count++ {
			if size += c.encodedSize(ops[count]); size > maxTxnBytes && count > 0 {
				break
			}
		}
		if _, err := c.Transact(ctx, slices.Concat(conditions, ops[:count])...); err != nil {
			return err
		}
		ops = ops[count:]
	}
	return nil
}

// encodedSize is no less than the bytes that ops add to a request.
func (c *Client) encodedSize(ops ...api.KVTxnOp) (size int) {
	for _, op := range ops {
		text, _ := json.Marshal(api.TxnOps{c.withPrefix(op)}) // Strings and numbers always marshal.
		size += len(text)
	}
	return size
}

// Unchanged is the condition that a key is still as pair, which may be nil, shows it.
func Unchanged(key string, pair *api.KVPair) api.KVTxnOp {
	if pair == nil {
		return api.KVTxnOp{Verb: api.KVCheckNotExists, Key: key}
	}
	return api.KVTxnOp{Verb: api.KVCheckIndex, Key: key, Index: pair.ModifyIndex}
}

// DeleteUnchanged deletes a key, provided that it is still as pair shows it. It also succeeds if the key is gone.
func DeleteUnchanged(pair *api.KVPair) api.KVTxnOp {
	return api.KVTxnOp{Verb: api.KVDeleteCAS, Key: pair.Key, Index: pair.ModifyIndex}
}

// ReadIfUnchanged runs the reads ops, and fails with [ErrConflict] unless key is still as pair, which may
// be nil, shows it. It needs only read access, whereas Consul requires write access for check-not-exists.
func (c *Client) ReadIfUnchanged(ctx context.Context, key string, pair *api.KVPair, ops ...api.KVTxnOp) (api.KVPairs, error) {
	condition := api.KVTxnOp{Verb: api.KVGetTree, Key: key}
	if pair != nil {
		condition = Unchanged(key, pair)
	}
	pairs, err := c.Transact(ctx, append([]api.KVTxnOp{condition}, ops...)...)
	if pair == nil && slices.ContainsFunc(pairs, func(p *api.KVPair) bool { return p.Key == key }) {
		return nil, ErrConflict
	}
	return pairs, err
}
