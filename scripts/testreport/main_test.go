package main

import (
	"strings"
	"testing"
)

func TestReportPrintsPackagesAsTheyEndAndThenTotals(t *testing.T) {
	const events = `{"Action":"output","Package":"a","Test":"TestFine","Output":"    a_test.go:1: noise\n"}
{"Action":"pass","Package":"a","Test":"TestFine"}
{"Action":"output","Package":"a","Test":"TestCyrus","Output":"=== RUN   TestCyrus\n"}
{"Action":"output","Package":"a","Test":"TestCyrus","Output":"    a_test.go:2: Cyrus needs root\n"}
{"Action":"output","Package":"a","Test":"TestCyrus","Output":"--- SKIP: TestCyrus (0.00s)\n"}
{"Action":"skip","Package":"a","Test":"TestCyrus"}
{"Action":"output","Package":"a","Test":"TestSlow","Output":"    a_test.go:3: only make test-all runs this\n"}
{"Action":"output","Package":"a","Test":"TestSlow","Output":"--- SKIP: TestSlow (0.00s)\n"}
{"Action":"skip","Package":"a","Test":"TestSlow"}
{"Action":"output","Package":"a","Output":"PASS\n"}
{"Action":"output","Package":"a","Output":"ok  \ta\t0.1s\n"}
{"Action":"pass","Package":"a"}
{"Action":"build-output","Output":"c.go:1: syntax error\n"}
{"Action":"output","Package":"b","Test":"TestWrong","Output":"    b_test.go:4: got 1\n"}
{"Action":"output","Package":"b","Test":"TestWrong","Output":"--- FAIL: TestWrong (0.00s)\n"}
{"Action":"fail","Package":"b","Test":"TestWrong"}
{"Action":"output","Package":"b","Test":"TestHung","Output":"panic: test timed out\n"}
{"Action":"output","Package":"b","Output":"FAIL\tb\t9s\n"}
{"Action":"fail","Package":"b"}
{"Action":"output","Package":"c","Output":"FAIL\tc [build failed]\n"}
{"Action":"fail","Package":"c"}
{"Action":"output","Package":"d","Output":"?   \td\t[no test files]\n"}
{"Action":"skip","Package":"d"}
`
	const expected = "ok  \ta\t0.1s\nc.go:1: syntax error\n    b_test.go:4: got 1\n--- FAIL: TestWrong (0.00s)\npanic: test timed out\nFAIL\tb\t9s\nFAIL\tc [build failed]\n" +
		"Skipped tests (1):\n  TestCyrus: Cyrus needs root\nLeft out (1): only make test-all runs this\n" +
		"Failed tests (2):\n  b TestWrong\n    b_test.go:4: got 1\n  c\n1 passed, 2 failed\n"
	var got strings.Builder
	if err := report(strings.NewReader(events), &got); err != nil || got.String() != expected {
		t.Errorf("got %v\n%s\nexpected\n%s", err, &got, expected)
	}
}
