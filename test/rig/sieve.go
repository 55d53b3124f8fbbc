package rig

import (
	"encoding/base64"
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

var lastSieveLine = regexp.MustCompile(`^(OK|NO|BYE)\b`)

// ReadSieveResponse returns the lines of a ManageSieve response, up to its OK, NO or BYE.
func ReadSieveResponse(c *lab.Client) (response string) {
	for line := ""; !lastSieveLine.MatchString(line); response += line + "\n" {
		line = c.Read()
	}
	return response
}

// SieveLogin returns the command that logs a user in.
func SieveLogin(user, password string) string {
	return fmt.Sprintf(`AUTHENTICATE "PLAIN" %q`, base64.StdEncoding.EncodeToString([]byte("\x00"+user+"\x00"+password)))
}

// ActivateScript logs in at a ManageSieve address, stores a script as "main", and makes it the active one.
func ActivateScript(t *testing.T, address, user, script string) {
	t.Helper()
	c := lab.Dial(t, address)
	defer c.Close()
	ReadSieveResponse(c)
	LogInToSieve(c, user)
	for _, command := range []string{fmt.Sprintf("PUTSCRIPT \"main\" {%d+}\r\n%s", len(script), script), `SETACTIVE "main"`} {
		c.Send(command + "\r\n")
		if response := ReadSieveResponse(c); !strings.HasPrefix(response, "OK") {
			t.Fatalf("%s: got %q, expected OK", command, response)
		}
	}
}

// LogInToSieve logs in a client that has read the capabilities.
func LogInToSieve(c *lab.Client, user string) {
	c.Run("C: " + SieveLogin(user, lab.Password) + "\nS: OK...")
}
