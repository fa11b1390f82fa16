package repair

import (
	"fmt"
	"io"
	"strings"

	"github.com/sluice/sluice/queue/internal/sched"
)

// mostSpans is how many runs of frames or jobs a report lists.
const mostSpans = 10

// Report says what is damaged, and what a repair keeps and loses.
func (s *Survey) Report(w io.Writer) {
	counts, finished := s.salvage.Kept()
	frames := s.salvage.LostFrames()
	accepted, lost := s.salvage.LostJobs()
	if len(frames) > 0 {
		fmt.Fprintf(w, "Damaged or missing: %s of the log, numbered %s.\n", plural(total(frames), "frame"), list(frames))
	}
	kept := counts.Queued + counts.Parked + counts.Scheduled + counts.Active + counts.Dead
	fmt.Fprintf(w, "Kept: %s (%d queued, %d parked, %d scheduled, %d active, %d dead), and %d that have finished.\n",
		plural(uint64(kept), "job"), counts.Queued, counts.Parked, counts.Scheduled, counts.Active, counts.Dead, finished)
	if len(frames) == 0 {
		fmt.Fprintln(w, "Lost: nothing.")
		return
	}
	atStart := s.salvage.LostAtStart()
	if atStart > 0 {
		fmt.Fprintf(w, "Lost: every job that was only in the log's oldest frames. They cannot be counted, and are among those numbered (seq) 1 to %d.\n", atStart)
	}
	if lost > 0 {
		fmt.Fprintf(w, "Lost: up to %s accepted in those frames, numbered (seq) %s.\n", plural(lost, "job"), list(accepted))
	} else if atStart == 0 {
		fmt.Fprintln(w, "Lost: no job that is known to have been accepted in those frames.")
	}
	if s.salvage.MayHaveMoved() {
		fmt.Fprintln(w, "Any older job that cleaning or an earlier repair had moved into those frames is lost too, and cannot be counted.")
	}
	if frames[len(frames)-1].Last == s.last && s.mark.Frame < s.last {
		fmt.Fprintln(w, "Nothing shows how many jobs were accepted in the last of them.")
	}
	fmt.Fprintln(w, "Whatever else they recorded is undone: a job that ended in them may run again, and a pause or an override may be gone.")
	if kept+finished > 0 && !s.salvage.KnowsSecret() {
		fmt.Fprintln(w, "The queue's secret is lost, so the jobs that are kept get new ids.")
	}
}

func total(spans []sched.Span) (n uint64) {
	for _, span := range spans {
		n += span.Len()
	}
	return n
}

func list(spans []sched.Span) string {
	var parts []string
	for _, span := range spans[:min(len(spans), mostSpans)] {
		if span.Len() == 1 {
			parts = append(parts, fmt.Sprint(span.First))
		} else {
			parts = append(parts, fmt.Sprint(span.First, " to ", span.Last))
		}
	}
	if len(spans) > mostSpans {
		parts = append(parts, fmt.Sprintf("and %d more runs", len(spans)-mostSpans))
	}
	return strings.Join(parts, ", ")
}

func plural(n uint64, what string) string {
	if n == 1 {
		return "1 " + what
	}
	return fmt.Sprint(n, " ", what, "s")
}
