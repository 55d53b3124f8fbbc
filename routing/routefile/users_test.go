package routefile

import (
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/routing/routingtest"
)

const usersCluster = `{settings: {login: {default_domain: example.org}}, backends: {one: {address: "one:143"}}}`

func TestUsersComeFromAListOrATable(t *testing.T) {
	for _, file := range []string{
		"bob\nAlice@example.org\n\n# a comment\nbob\n",
		"\xef\xbb\xbfLogin\r\n\"alice\"\r\n bob \r\n",
		"user,host\nalice,one\nbob,NULL\n",
		"user,host,port\nalice,one,143.0\nbob,one,\n",
		"Email Address\nalice@example.org\nEmail Address\nbob@example.org\n",
		"sep=,\nuser\nalice\nbob\n",
		"alice,\nbob,\n",
		"user,\nalice,\nbob,\n",
		"Name;Login;Remarks\nAlice A.;alice;\"x, y\"\nName;Login;Remarks\nBob B.;bob;\n",
		"login\tdomain\nalice\texample.org\nbob\t\n",
		"alice:x::::::host=one\nbob:x::::::\n",
		"name,backends\nuser/bob/Archive,one\nuser/alice,one\ndefault,one\n",
	} {
		if got, err := ReadUsers([]byte(file), routingtest.Table(t, usersCluster)); err != nil || !slices.Equal(got, []string{"alice", "bob"}) {
			t.Errorf("%q: %q, %v", file, got, err)
		}
	}
}

func TestAFileThatIsNoListOfUsersIsRefusedWithoutQuotingIt(t *testing.T) {
	for _, file := range []string{"", "# only a comment\n", "alice:{PLAIN}hunter2\n", "*\n", "user,password\n*,hunter2\n", "user,host\nalice,unknown\n", "Staff list\n\nuser\nalice\n"} {
		if _, err := ReadUsers([]byte(file), routingtest.Table(t, usersCluster)); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: %v", file, err)
		}
	}
}

func TestReadUsersKeepsALoginThatIsAlsoAColumnTitle(t *testing.T) {
	for _, file := range []string{"alice\nmail\n", "user\nmail\nalice\n"} {
		if got, err := ReadUsers([]byte(file), routingtest.Table(t, usersCluster)); err != nil || !slices.Equal(got, []string{"alice", "mail"}) {
			t.Errorf("%q: %q, %v", file, got, err)
		}
	}
}
