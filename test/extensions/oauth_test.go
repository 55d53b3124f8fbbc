package extensions

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// startTokenDovecot starts a Dovecot that checks JSON Web Tokens against a key.
func startTokenDovecot(t *testing.T, key string) *lab.Server {
	t.Helper()
	dir := lab.Dir(t)
	rig.NoError(t, os.MkdirAll(filepath.Join(dir, "default", "HS256"), 0o755))
	lab.WriteFile(t, filepath.Join(dir, "default", "HS256"), "default", inBase64(key))
	config := lab.WriteFile(t, dir, "oauth2.conf", "introspection_mode = local\nusername_attribute = sub\nlocal_validation_key_dict = fs:posix:prefix="+dir+"/\n")
	return lab.StartDovecot(t, lab.DovecotOptions{NoPasswords: true, Extra: `
auth_mechanisms = plain xoauth2 oauthbearer
passdb {
  driver = oauth2
  mechanisms = xoauth2 oauthbearer
  args = ` + config + `
}`, Extra24: `
auth_mechanisms = plain xoauth2 oauthbearer
oauth2 {
  introspection_mode = local
  username_attribute = sub
  oauth2_local_validation {
    dict fs {
      fs posix {
        prefix = ` + dir + `/
      }
    }
  }
}`})
}

// webToken is signed as RFC 7519 says, and as long as a real one.
func webToken(key, user string, expires time.Time) string {
	encode := base64.RawURLEncoding.EncodeToString
	claims := fmt.Sprintf(`{"sub":%q,"exp":%d,"groups":%q}`, user, expires.Unix(), strings.Repeat("staff ", 400))
	signed := encode([]byte(`{"alg":"HS256","typ":"JWT"}`)) + "." + encode([]byte(claims))
	mac := hmac.New(sha256.New, []byte(key))
	mac.Write([]byte(signed))
	return signed + "." + encode(mac.Sum(nil))
}

func tokenResponse(mechanism, user, token string) string {
	if mechanism == "XOAUTH2" {
		return inBase64("user=" + user + "\x01auth=Bearer " + token + "\x01\x01")
	}
	return inBase64("n,a=" + user + ",\x01host=mail.example.org\x01port=993\x01auth=Bearer " + token + "\x01\x01")
}

func TestTokenMechanisms(t *testing.T) {
	t.Parallel()
	const key = "the key of the cluster"
	trusting, user, later := startTokenDovecot(t, key), lab.NewUser(t), time.Now().Add(time.Hour)
	proxy := lab.StartProxy(t, lab.Cluster{
		Backends: map[string]string{
			"home": trusting.Entry(), "side": trusting.Entry(), "refusing": startTokenDovecot(t, "another key").Entry(),
			"master": lab.Shared(t, lab.CyrusAlt).Entry("master: cluster"), "passwords": lab.Shared(t, lab.Dovecot1).Entry(),
		},
		Routes: map[string]string{
			"default": "home", "user/" + user + "/Side": "side", "user/" + user + "/Master": "master",
			"user/" + user + "/Passwords": "passwords", "user/" + user + "/Refusing": "refusing",
		},
	}.YAML()+"limits: {failed_login_delay: 0s, health_interval: 200ms}\n")
	lab.WaitUntil(t, "the mechanisms to be offered", func() bool {
		offered := capabilitiesOf(lab.Dial(t, proxy.Addr))
		return slices.Contains(offered, "AUTH=XOAUTH2") && slices.Contains(offered, "AUTH=OAUTHBEARER")
	})

	for _, mechanism := range []string{"XOAUTH2", "OAUTHBEARER"} {
		c, token := lab.Dial(t, proxy.Addr), webToken(key, user, later)
		c.Set("mechanism", mechanism)
		c.Set("invalid", inBase64(`{"status":"invalid_token"}`))
		for _, bad := range []string{webToken("a wrong key", user, later), webToken(key, "alice", later), webToken(key, user, time.Now().Add(-time.Hour))} {
			c.Set("response", tokenResponse(mechanism, user, bad))
			c.Run(`
				C: a AUTHENTICATE ${mechanism} ${response}
				S: + ${invalid}
				C: AQ==
				S: a NO [AUTHENTICATIONFAILED] ...`)
		}
		expectAnswer(t, c, "AUTHENTICATE "+mechanism+" "+tokenResponse(mechanism, "", token), "BAD ...names no user")
		c.Set("response", tokenResponse(mechanism, user, token))
		c.Run(`
			C: a AUTHENTICATE ${mechanism}
			S: + 
			C: ${response}
			S: a OK ...
			C: b CREATE Side/${mechanism}
			S: b OK ...
			C: c CREATE Master/${mechanism}
			S: c OK ...
			C: d CREATE Passwords/${mechanism}
			S: d NO [UNAVAILABLE] ...
			# The client must come back with a new token.
			C: e CREATE Refusing/${mechanism}
			S: * BYE [EXPIRED] ...`)
		if strings.Contains(proxy.Log(), token[len(token)-20:]) {
			t.Error("a token was logged")
		}
	}
}
