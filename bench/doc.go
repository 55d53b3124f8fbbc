// Package bench measures imapproxy beside its peers. Run it with "make bench";
// docs/reference/performance.md gives the method and the results.
//
// All load stays on loopback, and each measurement has a fixed number of
// operations and a deadline.
package bench
