package strictyaml

import (
	"fmt"
	"reflect"
	"runtime"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/internal/allocationtest"
)

type route struct {
	Backends []string `json:"backends" shorthand:"true"`
	Mount    string   `json:"mount"`
}

type document struct {
	Routes map[string]route `json:"routes"`
}

// measureAllocation returns the bytes that decoding text into v allocates. The
// parser allocates for each token, so this bounds its work without a clock.
func measureAllocation[T any](text string, v *T) (uint64, error) {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	err := Unmarshal([]byte(text), v)
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc, err
}

func TestStoredFormsKeepTheirMeaning(t *testing.T) {
	for text, mount := range map[string]string{
		"backends: [a, b]\nmount: 007":                                "007",
		"backends: [a, b]\nmount: no":                                 "no",
		"backends: [a, b]\nmount: ~":                                  "",
		"backends: [a, b]\nmount: 'null'":                             "null",
		"backends:\n- a\n- b\nmount: |\n  x\n\n":                      "x",
		"<<: {backends: [a, b], mount: y}\nmount: x":                  "x",
		"---\nbackends: [a, b]\n...\n---\n":                           "",
		"%YAML 1.2\n---\nbackends: [a, b]":                            "",
		"{\n\t\"backends\": [\"a\",\t\"b\"],\"mount\":\"x\\/y\"\n}\t": "x/y",
		`{"backends":["a","b"],"mount":"\ud83d\ude00\u00e9\\"}`:       `😀é\`,
		"{\"backends\":[\"a\",\"b\"],\"mount\":\"\uffff\"}":           "\uffff",
		"{backends: [a, b], mount: ::1}":                              "::1",
		"{backends: [a, b], mount: -}":                                "-",
		"{backends:[a,b],mount:x}":                                    "x",
		"{backends: [a, b], mount:x}":                                 "x",
		`{backends: [a, b], mount:"x, {y:z}"}`:                        "x, {y:z}",
		"{backends:[a,b], mount: o'x:y}":                              "o'x:y",
		"backends: [a, b]#c\nmount: x{y:z}":                           "x{y:z}",
		"backends: [a, b] # it\u00e2\u0080\u0099s":                    "",
		"mount: &büro a\nbackends: [*büro, b]":                        "a",
	} {
		var got route
		if err := Unmarshal([]byte(text), &got); err != nil || !reflect.DeepEqual(got, route{[]string{"a", "b"}, mount}) {
			t.Errorf("%q: got %q, %v; expected the mount %q", text, got, err, mount)
		}
	}
}

func TestErrorsNameLineAndCause(t *testing.T) {
	for line, expected := range map[string]string{
		"  k3: again":    "line 102: k3: is already set on line 5",
		"  k: {mont: x}": "line 102: routes.k.mont: unknown key; allowed here: backends, mount",
		"  k: a: b":      "line 102: not valid YAML",
		"  k: *nowhere":  `line 102: no anchor is named "nowhere"`,
		"  k: &x [*x]":   "line 102: the alias *x is inside its own anchor",
		"  k: @a":        "line 102: not valid YAML: quote text that starts with",
		"  k: *":         "line 102: not valid YAML: quote text that starts with",
		"  k: a\x1b":     "line 102: not valid YAML: control characters",
		"  k: 'a":        "line 102: not valid YAML: found unexpected end of stream",
		"  k: [a":        "line 102: not valid YAML: did not find expected ',' or ']'",
		"  k":            "line 102: not valid YAML: could not find expected ':'",
		"  - k":          "line 102: not valid YAML: did not find expected key",
		"\tk: a":         "line 102: not valid YAML: indent with spaces",
	} {
		lines := []string{"routes:"}
		for i := range 300 {
			if lines = append(lines, fmt.Sprintf("  k%d: b", i)); i == 99 {
				lines = append(lines, line)
			}
		}
		if err := Unmarshal([]byte(strings.Join(lines, "\n")), new(document)); err == nil || !strings.HasPrefix(err.Error(), expected) {
			t.Errorf("%s: got %v, expected %s", line, err, expected)
		}
	}
}

func TestDeepOrExpandingValuesFailWithBoundedMemory(t *testing.T) {
	aliases, merges := "a0: &a0 [x, x]\n", "a0: &a0 {k0: x}\n"
	for i := 1; i < 100; i++ {
		aliases += fmt.Sprintf("a%d: &a%d [*a%d, *a%[3]d]\n", i, i, i-1)
	}
	for i := 1; i < 3000; i++ {
		merges += fmt.Sprintf("a%d: &a%d {k%d: x, <<: *a%d}\n", i, i, i, i-1)
	}
	for name, test := range map[string]struct {
		text, expected string
		maxMegabytes   uint64
	}{
		"block sequences": {strings.Repeat("- ", 100_000), "line 1: nested deeper than 64 levels", 4},
		"explicit keys":   {strings.Repeat("? ", 100_000), "line 1: nested deeper than 64 levels", 4},
		"flow sequences":  {strings.Repeat("[", 100_000) + strings.Repeat("]", 100_000), "line 1: nested deeper than 64 levels", 4},
		"flow mappings":   {strings.Repeat("{a: ", 50_000), "line 1: nested deeper than 64 levels", 4},
		"unspaced colons": {"{a:[b],c:" + strings.Repeat("{a:", 70_000), "line 1: nested deeper than 64 levels", 32},
		"aliases":         {aliases, "more than 64 times as large", 4},
		"aliased scalar":  {"[&a " + strings.Repeat("x", 100_000) + strings.Repeat(",*a", 1000) + "]", "more than 64 times as large", 4},
		"padded aliases":  {"#" + strings.Repeat("x", 400_000) + "\n" + aliases, "holds more than 1048576 values", 8},
		"merges":          {merges, "more than 64 times as large", 40},
	} {
		allocated, err := measureAllocation(test.text, new(route))
		if err == nil || !strings.HasSuffix(err.Error(), test.expected) || strings.Contains(err.Error(), "\n") || allocated > test.maxMegabytes<<20 {
			t.Errorf("%s: allocated %d MB and got %v; expected at most %d MB and %s", name, allocated>>20, err, test.maxMegabytes, test.expected)
		}
	}
}

func formatRoutes(routeCount int) string {
	var text strings.Builder
	text.WriteString("routes:\n")
	for i := range routeCount {
		fmt.Fprintf(&text, "  user/u%d: mail%d\n", i, i%7)
	}
	return text.String()
}

func TestLongMappingLoadsInLinearSpace(t *testing.T) {
	const routeCount, maxBytesPerRoute = 100_000, 2000
	var d document
	allocated, err := measureAllocation(formatRoutes(routeCount), &d)
	if err != nil || len(d.Routes) != routeCount || d.Routes["user/u99999"].Backends[0] != "mail4" || allocated > routeCount*maxBytesPerRoute {
		t.Errorf("read %d routes with %d bytes for each: %v", len(d.Routes), allocated/routeCount, err)
	}
}

func BenchmarkUnmarshal100000Routes(b *testing.B) {
	data := []byte(formatRoutes(100_000))
	b.ReportAllocs()
	for b.Loop() {
		if err := Unmarshal(data, new(document)); err != nil {
			b.Fatal(err)
		}
	}
}

// Errors name lines of the standardized text, so it must have those of the original.
func FuzzUnmarshal(f *testing.F) {
	f.Add("%YAML 1.2\n---\nroutes: &ü {a:[b], c: {mount: -}}#x\n<<: *ü\n? \"\\ud83d\\ude00\"\n: |\n  'x\n")
	f.Fuzz(func(t *testing.T, text string) {
		allocationtest.Limit(t, len(text))
		_ = Unmarshal([]byte(text), new(document)) // It must not panic.
		if got := standardize(text); strings.Count(got, "\n") != strings.Count(text, "\n") {
			t.Errorf("%q is standardized to %q, which has other lines", text, got)
		}
	})
}
