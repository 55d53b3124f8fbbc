package shell

import (
	"os/exec"
	"testing"
)

func TestAQuotedWordReachesTheCommandWhole(t *testing.T) {
	for _, word := range []string{"", "user/ann@example.org", "Sent Items", "o'neil", "$(id) `id` ; * \\ \"", "a\nb", "~", "Entwürfe"} {
		got, err := exec.Command("/bin/sh", "-c", "printf '[%s]' "+Quote(word)).Output()
		if err != nil || string(got) != "["+word+"]" {
			t.Errorf("%q: the shell read %q, %v", word, got, err)
		}
	}
}
