package compat

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// interfaces maps a file of a record to the function that lists its lines for a build.
var interfaces = map[string]func(*testing.T, build) []string{
	"commands.txt": func(t *testing.T, b build) []string { return commands(t, b) },
	"keys.txt":     configurationKeys,
	"http.txt":     httpReplies,
	"metrics.txt":  metricNames,
}

func TestInterfacesOfAReleaseStillExist(t *testing.T) {
	forEachRelease(t, func(t *testing.T, r record) {
		for name, list := range interfaces {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				offered := list(t, today(t))
				for line := range strings.SplitSeq(strings.TrimSpace(r.read(t, name)), "\n") {
					if !slices.Contains(offered, line) {
						t.Errorf("removed or changed: %s", line)
					}
				}
			})
		}
	})
}

func sorted(lines []string) []string {
	slices.Sort(lines)
	return slices.Compact(lines)
}

var (
	helpCommands = regexp.MustCompile(`(?s)Available Commands:\n(.*?)\n\n`)
	helpFlag     = regexp.MustCompile(`(?m)^  (?:(-\w),|   ) (--[\w-]+)( \S)?`)
)

// commands lists a command, its flags and its subcommands, as its help shows them.
func commands(t *testing.T, b build, words ...string) []string {
	name := strings.Join(append([]string{"imapproxy"}, words...), " ")
	help, lines := b.run(t, append(slices.Clone(words), "--help")...), []string{name}
	for _, flag := range helpFlag.FindAllStringSubmatch(help, -1) {
		for spelling := range strings.FieldsSeq(flag[1] + " " + flag[2]) {
			if flag[3] != "" {
				spelling += " VALUE"
			}
			lines = append(lines, name+" "+spelling)
		}
	}
	if section := helpCommands.FindStringSubmatch(help); section != nil {
		for row := range strings.Lines(section[1]) {
			lines = append(lines, commands(t, b, append(slices.Clone(words), strings.Fields(row)[0])...)...)
		}
	}
	return lines
}

// loadTypes returns the packages of a build that match a pattern, but not its commands.
func loadTypes(t *testing.T, b build, pattern string) (packages []*types.Package) {
	t.Helper()
	list := exec.Command("go", "list", "-buildvcs=false", "-export", "-deps", "-f", "{{.ImportPath}} {{.Name}} {{.DepOnly}} {{.Export}}", pattern)
	list.Dir = b.source
	compiled := map[string]string{}
	loader := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(compiled[path]) })
	for line := range strings.Lines(lab.Run(t, list)) { // A package comes after those that it imports.
		fields := strings.SplitN(strings.TrimSuffix(line, "\n"), " ", 4)
		if compiled[fields[0]] = fields[3]; fields[1] != "main" && fields[2] == "false" && fields[3] != "" {
			loaded, err := loader.Import(fields[0])
			rig.NoError(t, err)
			packages = append(packages, loaded)
		}
	}
	return packages
}

// configurationKeys lists the keys that the file is decoded into. A * is any name.
func configurationKeys(t *testing.T, b build) (keys []string) {
	var walk func(path string, value types.Type)
	walk = func(path string, value types.Type) {
		switch value := value.Underlying().(type) {
		case *types.Map:
			walk(path+"*.", value.Elem())
		case interface{ Elem() types.Type }: // a pointer or a list
			walk(path, value.Elem())
		case *types.Struct:
			for i := range value.NumFields() {
				if key, _, _ := strings.Cut(reflect.StructTag(value.Tag(i)).Get("json"), ","); key != "" && key != "-" {
					keys = append(keys, path+key)
					walk(path+key+".", value.Field(i).Type())
				} else if key == "" && value.Field(i).Embedded() {
					walk(path, value.Field(i).Type())
				}
			}
		}
	}
	walk("", loadTypes(t, b, "./internal/config")[0].Scope().Lookup("Config").Type())
	return keys
}

// requests has every HTTP route, with every parameter. It only ever grows.
var requests = []string{
	"GET /", "GET /healthz", "GET /readyz", "GET /metrics",
	"GET /api/v1/status",
	"GET /api/v1/sessions?user=USER&backend=mail1&search=USER&limit=1&after=",
	"GET /api/v1/backends?limit=2&after=dead",
	"GET /api/v1/backends?limit=1",
	"GET /api/v1/routes?prefix=user/&limit=1&after=",
	"GET /api/v1/locate?user=USER&mailbox=Archive",
	"DELETE /api/v1/sessions?user=nobody&backend=mail1",
	"DELETE /api/v1/sessions/ID",
}

// httpReplies lists the status of each request, and the type of each field of its reply.
func httpReplies(t *testing.T, b build) (lines []string) {
	p, c := rig.StartProxyWithAllMetrics(t, b.binary)
	sessions := rig.GetAPI[struct{ Sessions []struct{ ID string } }](t, p, "sessions?user="+c.Get("user")).Sessions
	for _, request := range requests {
		method, path, _ := strings.Cut(strings.NewReplacer("USER", c.Get("user"), "ID", sessions[0].ID).Replace(request), " ")
		status, body, err := rig.FetchHTTP(method, "http://"+p.Admin+path, "Bearer "+rig.AdminToken)
		rig.NoError(t, err)
		lines = append(lines, fmt.Sprint(request, " ", status))
		if strings.HasPrefix(path, "/api/") {
			lines = append(lines, jsonFields(request+" ", rig.FromJSON[any](t, body))...)
		}
	}
	return lines
}

func jsonFields(path string, value any) (lines []string) {
	switch value := value.(type) {
	case map[string]any:
		for name, field := range value {
			lines = append(lines, jsonFields(path+"."+name, field)...)
		}
	case []any:
		for _, item := range value {
			lines = append(lines, jsonFields(path+"[]", item)...)
		}
	default:
		lines = append(lines, fmt.Sprintf("%s %T", path, value))
	}
	return lines
}

var (
	metricType   = regexp.MustCompile(`(?m)^# TYPE (imapproxy_\w+ \w+)$`)
	metricSeries = regexp.MustCompile(`(?m)^(imapproxy_\w+)\{(.*)\} `)
	metricLabel  = regexp.MustCompile(`(\w+)="[^"]*"`)
)

// metricNames lists each metric with its type, and with each of its labels.
func metricNames(t *testing.T, b build) (lines []string) {
	p, _ := rig.StartProxyWithAllMetrics(t, b.binary)
	lab.WaitUntil(t, "the refused login to be counted", func() bool { return p.Metric(t, "imapproxy_limit_hits_total") > 0 })
	_, page := p.Get(t, "/metrics")
	for _, match := range metricType.FindAllStringSubmatch(page, -1) {
		lines = append(lines, match[1])
	}
	for _, series := range metricSeries.FindAllStringSubmatch(page, -1) {
		for _, label := range metricLabel.FindAllStringSubmatch(series[2], -1) {
			lines = append(lines, series[1]+"{"+label[1]+"}")
		}
	}
	return lines
}
