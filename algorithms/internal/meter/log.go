package meter

// readLog forgets the marks that are a period old.
func (s *Step) readLog() {
	log := s.State.extra
	for log.head < len(log.marks) && log.marks[log.head].at+s.Rule.Period <= s.At {
		s.State.used -= log.marks[log.head].count
		log.head++
	}
	s.Used = s.State.used
}

func (s *Step) waitLog(level int64) int64 {
	log := s.State.extra
	i := len(log.marks) - 1
	if level > 0 {
		i = log.head
		for left := s.Used - log.marks[i].count; left > level; left -= log.marks[i].count {
			i++
		}
	}
	return log.marks[i].at + s.Rule.Period - s.At
}

func (s *Step) addLog() {
	log := s.State.more()
	if last := len(log.marks) - 1; last >= log.head && log.marks[last].at == s.At {
		log.marks[last].count += s.Cost
	} else {
		if len(log.marks) == cap(log.marks) && log.head >= len(log.marks)/2 {
			log.marks, log.head = append(log.marks[:0], log.marks[log.head:]...), 0
		}
		log.marks = append(log.marks, mark{s.At, s.Cost})
	}
	// Only the newest Top units can decide anything.
	for s.Used += s.Cost; s.Used > s.Rule.Top; {
		oldest := &log.marks[log.head]
		cut := min(oldest.count, s.Used-s.Rule.Top)
		s.Used -= cut
		if oldest.count -= cut; oldest.count == 0 {
			log.head++
		}
	}
	s.State.used = s.Used
}
