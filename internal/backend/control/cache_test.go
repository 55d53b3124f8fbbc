package control

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestTheCacheKeepsASuccessUntilItsTTL(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var m expiringMap[int]
		loadCount := 0
		expect := func(key string, failure error, expected int) {
			t.Helper()
			got, _ := m.getOrLoad(cacheKey{subject: key}, func() (int, error) { loadCount++; return loadCount, failure })
			if got != expected {
				t.Errorf("%s is %d, expected %d", key, got, expected)
			}
		}
		expect("a", errors.ErrUnsupported, 1)
		expect("a", nil, 2)
		expect("b", nil, 3)
		time.Sleep(cacheTTL)
		expect("a", nil, 2)
		time.Sleep(time.Nanosecond)
		expect("a", nil, 4)
	})
}
