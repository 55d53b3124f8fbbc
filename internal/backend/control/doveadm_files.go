package control

import (
	"context"
	"errors"
	"path"
	"slices"
)

// fileParameters are those of doveadm fs. Dovecot 2.3 takes a driver. 2.4 takes
// it from dovecot.conf, and hangs up if none is there.
type fileParameters[P string | []string] struct {
	Driver *string `json:"fsDriver,omitempty"`
	Args   *string `json:"fsArgs,omitempty"`
	Filter *string `json:"filterName,omitempty"`
	Path   P       `json:"path"`
}

func newFileParameters[P string | []string](d *Doveadm, path P) fileParameters[P] {
	if d.namesFilters {
		return fileParameters[P]{Filter: new("imapproxy"), Path: path}
	}
	return fileParameters[P]{Driver: new("posix"), Args: new(""), Path: path}
}

func fileCall[P string | []string](ctx context.Context, d *Doveadm, command string, path P) error {
	return callEach(ctx, d, command, newFileParameters(d, path))
}

type pathRow struct {
	Path string `json:"path"`
}

// A pathQuery asks for the directory of some type, such as "control", that a mailbox has or would have.
type pathQuery struct {
	User  string    `json:"user"`
	Type  string    `json:"type"`
	Names [1]string `json:"mailbox"`
}

// parsePath returns the answer to a [pathQuery], or "" if that is no absolute path.
func (r callResult) parsePath() (string, error) {
	rows, err := r.decode[[]pathRow]()
	if err != nil || len(rows) != 1 || !path.IsAbs(rows[0].Path) {
		return "", err
	}
	return rows[0].Path, nil
}

// maxCallsPerRequest limits the commands in one request.
const maxCallsPerRequest = 200

// listSubdirectories returns a list of [pathRow] for each of parents, which are relative to top.
func (d *Doveadm) listSubdirectories(ctx context.Context, top string, parents []string) (all []callResult, err error) {
	for batch := range slices.Chunk(parents, maxCallsPerRequest) {
		var calls []fileParameters[string]
		for _, parent := range batch {
			calls = append(calls, newFileParameters(d, path.Join(top, parent)))
		}
		results, err := tryEach(ctx, d, "fsIterDirs", calls...)
		if err != nil {
			return nil, err
		}
		all = append(all, results...)
	}
	return all, nil
}

var errNoFiles = errors.New("doveadm has no access to files")

// hasFiles reports whether doveadm fs works. It asks once.
func (d *Doveadm) hasFiles(ctx context.Context) bool {
	d.filesOnce.Do(func() {
		if d.files = !d.namesFilters; !d.files {
			err := fileCall(ctx, d, "fsStat", "/")
			d.files = err == nil || errors.Is(err, ErrNotFound)
		}
	})
	return d.files
}
