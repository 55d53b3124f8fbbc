package routefile_test

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/internal/allocationtest"
	"github.com/imapproxy/imapproxy/routing/routefile"
	"github.com/imapproxy/imapproxy/routing/routingtest"
)

func TestRepetitiveFilesAllocateInProportion(t *testing.T) {
	table := routingtest.Table(t, `backends: {one: {address: "one:143"}}`)
	const count = 30_000
	for name, text := range map[string]string{
		"folded LDIF":      "dn: uid=a\nmail: a\nmailHost: one\nphoto: x\n" + strings.Repeat(" xxxx\n", count),
		"LDIF logins":      "dn: uid=a\nmailHost: " + strings.Repeat("one ", count) + "\n" + strings.Repeat("mail: a\n", 1000),
		"wide header":      "name,backend" + strings.Repeat(",x", count) + "\n" + strings.Repeat("user/a,one\n", count),
		"long backends":    "user/a," + strings.Repeat("one ", count) + "\n",
		"deep name":        "user/a" + strings.Repeat("/a", count) + ",one\n",
		"unclosed quote":   "user/a,\"" + strings.Repeat("one\n", count),
		"passwd-file line": "a:x::::::host=one" + strings.Repeat(" host=one", count) + "\n",
		"deep mailbox":     "user.a" + strings.Repeat(".a", count) + "\t0 one!default a\tlrs\t\n",
	} {
		t.Run(name, func(t *testing.T) {
			allocationtest.LimitTo(t, len(text), 300)
			_, _ = routefile.Read([]byte(text), table) // Only the allocation is at issue.
		})
	}
}
