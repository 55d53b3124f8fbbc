// Package strictyaml decodes YAML or JSON that people write by hand, and
// explains each error with its line, its key and what is allowed.
//
// Keys are the fields' json tags, and an unknown key is an error. Absent and
// empty values leave a field as it was, so defaults can be set beforehand. One
// value may stand for a list of one, and a value or list for a struct's field
// that is tagged shorthand.
//
// Once a value is decoded, its Check method is called if it has one. An error
// whose text starts with keys, as in "login: domains: ...", is placed there.
package strictyaml

import (
	"encoding"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/imapproxy/imapproxy/internal/textfile"
)

const maxErrors = 10

// Unmarshal decodes data into v. Its error has one line for each problem.
func Unmarshal[T any](data []byte, v *T) error {
	text, err := textfile.Decode(data)
	if err != nil {
		return err
	}
	root, err := parse(text)
	if err != nil {
		return err
	}
	root.line = 0 // What concerns the whole document has no line.
	var d decoder
	d.decode(root, "", reflect.ValueOf(v).Elem())
	return errors.Join(d.errs...)
}

type decoder struct {
	errs []error
}

func (d *decoder) fail(n node, path string, err error) {
	if len(d.errs) < maxErrors {
		d.errs = append(d.errs, &positionError{n.line, path, err})
	}
}

func (d *decoder) decode(n node, path string, v reflect.Value) {
	if len(d.errs) >= maxErrors {
		return
	}
	before := len(d.errs)
	if n.kind != null {
		if allowed := d.assign(n, path, v); allowed != "" {
			d.fail(n, path, fmt.Errorf("must be %s, not %s", allowed, n.describe()))
		}
	}
	if checker, ok := reflect.TypeAssert[interface{ Check() error }](v.Addr()); ok && len(d.errs) == before {
		if err := checker.Check(); err != nil {
			d.errs = append(d.errs, locate(n, path, err))
		}
	}
}

// assign stores n in v. If n is of the wrong kind, it returns what is allowed.
func (d *decoder) assign(n node, path string, v reflect.Value) (allowed string) {
	if text, ok := reflect.TypeAssert[encoding.TextUnmarshaler](v.Addr()); ok {
		if n.kind != scalar {
			return "a single value"
		}
		if err := text.UnmarshalText([]byte(n.text)); err != nil {
			d.fail(n, path, err)
		}
		return ""
	}
	switch v.Kind() {
	case reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		d.decode(n, path, v.Elem())
		return ""
	case reflect.Struct:
		return d.assignStruct(n, path, v)
	case reflect.Map:
		return d.assignMap(n, path, v)
	case reflect.Slice:
		if n.kind != list {
			v.Set(reflect.MakeSlice(v.Type(), 1, 1))
			d.decode(n, path, v.Index(0))
			return ""
		}
		v.Set(reflect.MakeSlice(v.Type(), len(n.children), len(n.children)))
		for i, child := range n.children {
			d.decode(child, n.pathTo(path, i), v.Index(i))
		}
		return ""
	default:
		return assignScalar(n, v)
	}
}

func (d *decoder) assignStruct(n node, path string, v reflect.Value) (allowed string) {
	var keys []string
	var fields []reflect.Value
	for field, value := range v.Fields() {
		if n.kind != mapping && field.Tag.Get("shorthand") != "" {
			d.decode(n, path, value)
			return ""
		}
		if key, _, _ := strings.Cut(field.Tag.Get("json"), ","); key != "" && key != "-" {
			keys, fields = append(keys, key), append(fields, value)
		}
	}
	if n.kind != mapping {
		return "keys and values (" + strings.Join(keys, ", ") + ")"
	}
	for i, child := range n.children {
		if field := slices.Index(keys, child.key); field >= 0 {
			d.decode(child, n.pathTo(path, i), fields[field])
		} else {
			d.fail(child, n.pathTo(path, i), fmt.Errorf("unknown key; allowed here: %s", strings.Join(keys, ", ")))
		}
	}
	return ""
}

func (d *decoder) assignMap(n node, path string, v reflect.Value) (allowed string) {
	if n.kind != mapping {
		return "names, each followed by a colon, a space and its value"
	}
	v.Set(reflect.MakeMap(v.Type()))
	for i, child := range n.children {
		value := reflect.New(v.Type().Elem()).Elem()
		d.decode(child, n.pathTo(path, i), value)
		v.SetMapIndex(reflect.ValueOf(child.key).Convert(v.Type().Key()), value)
	}
	return ""
}

func assignScalar(n node, v reflect.Value) (allowed string) {
	switch {
	case v.Type() == reflect.TypeFor[time.Duration]():
		duration, err := time.ParseDuration(n.text)
		if err != nil {
			return "a duration with its unit, such as 30s, 5m or 1h"
		}
		v.SetInt(int64(duration))
	case v.CanInt():
		number, err := strconv.ParseInt(strings.ReplaceAll(n.text, "_", ""), 10, v.Type().Bits())
		if err != nil {
			return "a whole number"
		}
		v.SetInt(number)
	case v.Kind() == reflect.Bool:
		i := slices.Index([]string{"false", "true", "no", "yes", "off", "on"}, strings.ToLower(n.text))
		if i < 0 {
			return "true or false"
		}
		v.SetBool(i%2 == 1)
	case v.Kind() != reflect.String:
		panic("strictyaml: cannot decode into " + v.Type().String())
	case n.kind != scalar:
		return "a single value"
	default:
		v.SetString(n.text)
	}
	return ""
}
