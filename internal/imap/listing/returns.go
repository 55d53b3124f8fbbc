package listing

// Returns collects the responses that LIST's return options cause (RFC 5819, RFC 8440).
// A mailbox for which it has none must be asked about with a command of its own.
type Returns struct {
	// Options are as in the command. The first word of each is the name of its response.
	Options []string
	// MaxBytes limits the responses that are kept.
	MaxBytes int

	responses map[returnKey]string
	byteCount int
}

type returnKey struct{ word, encodedName string }

// Put records rest, which follows encodedName in a response named word, unless that exceeds MaxBytes.
func (r *Returns) Put(word, encodedName string, rest []byte) {
	const entryOverhead = 64
	if r.responses == nil {
		r.responses = map[returnKey]string{}
	}
	if r.byteCount += entryOverhead + len(encodedName) + len(rest); r.byteCount <= r.MaxBytes {
		r.responses[returnKey{word, encodedName}] = string(rest)
	}
}

// Get returns what Put has recorded. r may be nil.
func (r *Returns) Get(word, encodedName string) (rest string, ok bool) {
	if r != nil {
		rest, ok = r.responses[returnKey{word, encodedName}]
	}
	return rest, ok
}

// MayLackStatus reports whether r may be a mailbox that is marked \Noselect only
// because its STATUS failed (RFC 5819 section 2). A listing without return options tells.
func (r Row) MayLackStatus() bool {
	return !r.Subscription && r.Has(`\Noselect`) && !r.Has(`\NonExistent`)
}
