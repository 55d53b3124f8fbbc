package tableview

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/internal/strictyaml"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/internal/keypath"
)

// A value is one key's decoded content. It is immutable.
type value struct {
	// latest is what Consul has, and err what is wrong with it.
	latest *api.KVPair
	err    error
	// good is the last pair that could be decoded, or nil. It gave one of the
	// fields below.
	good      *api.KVPair
	settings  routing.Settings
	backend   routing.Backend
	endpoints endpoints
	spec      routing.Spec
	hold      routing.Hold
	pair      *routing.PairState
}

// update returns the value that a key has once pair is written to it. The
// receiver may be nil.
func (v *value) update(pair *api.KVPair) *value {
	if v != nil && v.isOf(pair) {
		return v
	}
	next := &value{latest: pair, good: pair}
	err := next.decode()
	if err == nil {
		return next
	}
	next = &value{}
	if v != nil {
		*next = *v
	}
	next.latest, next.err = pair, err
	return next
}

func (v *value) isOf(pair *api.KVPair) bool {
	return v.latest.ModifyIndex == pair.ModifyIndex && bytes.Equal(v.latest.Value, pair.Value)
}

func (v *value) decode() error {
	dir, name, _ := strings.Cut(v.latest.Key, "/")
	switch dir + "/" {
	case BackendsDir:
		if err := routing.CheckBackendName(name); err != nil {
			return err
		}
		return decodeFilled(v.latest.Value, &v.backend)
	case SourcesDir:
		return nil
	case endpointsDir:
		return decodeFilled(v.latest.Value, &v.endpoints)
	case RoutesDir:
		return decodeFilled(v.latest.Value, &v.spec)
	case FailoversDir, SyncDir, ReplicatorsDir:
		v.pair = new(routing.PairState)
		return decodePair(v.latest, dir+"/", v.pair)
	case HoldsDir:
		var err error
		v.hold, err = decodeHold(v.latest)
		return err
	default:
		err := decodeFilled(v.latest.Value, &v.settings)
		if errors.Is(err, errBlank) {
			return fmt.Errorf("%w; write the settings again, or {} for the defaults", err)
		}
		return err
	}
}

var errBlank = errors.New("the value is blank")

// decodeFilled refuses a value that says nothing. It is what a failed command
// in a pipe leaves behind, and must not pass for the defaults.
func decodeFilled[T any](data []byte, into *T) error {
	var decoded *T
	if err := strictyaml.Unmarshal(data, &decoded); err != nil {
		return err
	}
	if decoded == nil {
		return errBlank
	}
	*into = *decoded
	return nil
}

// HoldRecord is the value of a key under holds/.
type HoldRecord struct {
	// Root is encoded as in the key of a route.
	Root string `json:"root,omitempty"`
	// The other fields are those of a [routing.Hold] on buckets.
	Primary     string `json:"primary,omitempty"`
	FirstBucket int    `json:"first_bucket,omitempty"`
	EndBucket   int    `json:"end_bucket,omitempty"`
}

func decodeHold(pair *api.KVPair) (routing.Hold, error) {
	if pair.Session == "" {
		return routing.Hold{}, errors.New("is tied to no session and would never expire; delete it")
	}
	var record HoldRecord
	if err := json.Unmarshal(pair.Value, &record); err != nil {
		return routing.Hold{}, err
	}
	id := strings.TrimPrefix(pair.Key, HoldsDir)
	if record.Primary != "" {
		return routing.Hold{ID: id, Primary: record.Primary, FirstBucket: record.FirstBucket, EndBucket: record.EndBucket}, nil
	}
	key, err := keypath.Parse(record.Root)
	if err == nil && key.Name().IsZero() {
		err = errors.New("holds no subtree")
	}
	return routing.Hold{ID: id, Root: key.Name()}, err
}
