package session

// A uidList is the UIDs of messages in order, as a gap buffer. A removal costs its distance
// from the previous one, so a run of EXPUNGE responses takes linear time, ascending or descending.
type uidList struct {
	values            []uint32
	gapStart, gapSize int // values[gapStart:gapStart+gapSize] is unused
}

func (l *uidList) len() int { return len(l.values) - l.gapSize }

func (l *uidList) get(index int) uint32 {
	if index >= l.gapStart {
		index += l.gapSize
	}
	return l.values[index]
}

// append reclaims a gap that is over half of l.values, which bounds them to twice the messages.
func (l *uidList) append(uid uint32) {
	if count := l.len(); l.gapSize > count {
		l.moveGap(count)
		*l = uidList{values: l.values[:count]}
	}
	l.values = append(l.values, uid)
}

func (l *uidList) remove(index int) {
	l.moveGap(index)
	l.gapSize++
}

func (l *uidList) moveGap(index int) {
	switch {
	case l.gapSize == 0:
	case index < l.gapStart:
		copy(l.values[index+l.gapSize:], l.values[index:l.gapStart])
	default:
		copy(l.values[l.gapStart:index], l.values[l.gapStart+l.gapSize:])
	}
	l.gapStart = index
}
