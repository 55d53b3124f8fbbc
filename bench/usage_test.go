package bench

import (
	"bytes"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// family returns the /proc directories of a process and all its descendants.
func family(pid string) []string {
	dirs := []string{"/proc/" + pid}
	lists, _ := filepath.Glob("/proc/" + pid + "/task/*/children")
	for _, list := range lists {
		children, _ := os.ReadFile(list)
		for child := range strings.FieldsSeq(string(children)) {
			dirs = append(dirs, family(child)...)
		}
	}
	return dirs
}

// total adds up, over the peer's processes, the number that follows label in
// each file that pattern matches.
func (p *peer) total(pattern, label string) (sum int64) {
	for _, dir := range family(strconv.Itoa(p.process.PID())) {
		files, _ := filepath.Glob(filepath.Join(dir, pattern))
		for _, file := range files {
			content, _ := os.ReadFile(file)
			_, after, _ := strings.Cut(string(content), label)
			if fields := strings.Fields(after); len(fields) > 0 {
				n, _ := strconv.ParseInt(fields[0], 10, 64)
				sum += n
			}
		}
	}
	return sum
}

// cpu returns the time that the peer has run, in user space and in the kernel.
func (p *peer) cpu() time.Duration { return time.Duration(p.total("task/*/schedstat", "")) }

// memory returns the peer's resident memory that is not a file's, in KiB.
// Socket buffers are the kernel's, and are left out.
func (p *peer) memory() int64 {
	return p.total("smaps_rollup", "Pss_Anon:") + p.total("smaps_rollup", "Pss_Shmem:")
}

// readFamilyCPU returns the CPU time of a process and its descendants, including those that have exited.
func readFamilyCPU(pid int) (total time.Duration) {
	for _, dir := range family(strconv.Itoa(pid)) {
		stat, _ := os.ReadFile(dir + "/stat")
		if fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:])); len(fields) > 14 {
			for _, field := range fields[11:15] {
				ticks, _ := strconv.Atoi(field)
				total += time.Duration(ticks) * 10 * time.Millisecond
			}
		}
	}
	return total
}
