package safety

import (
	"os"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/internal/config/limits"
	"github.com/imapproxy/imapproxy/internal/strictyaml"
)

func TestTheTableOfLimitsGivesEachKeyAndItsDefault(t *testing.T) {
	t.Parallel()
	page, err := os.ReadFile("../../docs/reference/limits.md")
	noError(t, err)
	var section strings.Builder
	rows := regexp.MustCompile("(?m)^\\| `(\\w+)` \\| (\\w+) \\|").FindAllSubmatch(page, -1)
	for _, row := range rows {
		section.WriteString(string(row[1]) + ": " + string(row[2]) + "\n")
	}
	var documented limits.Limits
	noError(t, strictyaml.Unmarshal([]byte(section.String()), &documented))
	if documented != limits.Default() || len(rows) != reflect.TypeFor[limits.Limits]().NumField() {
		t.Errorf("the page's %d rows say\n%+v, but the defaults are\n%+v", len(rows), documented, limits.Default())
	}
}
