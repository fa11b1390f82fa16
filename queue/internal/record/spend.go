package record

// Spend is a [queue.Spend] as it is stored. It lapses by itself, with no record.
type Spend struct {
	Counter
	At           int64 // in Unix nanoseconds, by the counter's clock
	Units, Level int64
	Until        int64
}

// A Counter names the part of a budget's counter that a [Spend] describes.
type Counter struct {
	Limit, Key string
	Slot       int64
}

// Spend writes what has been spent of a budget and returns the frame that holds it.
func (w *Writer) Spend(s *Spend) uint64 {
	w.begin(tagSpend, len(s.Limit))
	w.string(s.Limit)
	w.string(s.Key)
	for _, n := range [...]int64{s.Slot, s.At, s.Units, s.Level, s.Until} {
		w.int(n)
	}
	return w.seq
}

func (r *reader) spend() Spend {
	return Spend{
		Counter: Counter{Limit: r.string(), Key: r.string(), Slot: r.int()},
		At:      r.int(), Units: r.int(), Level: r.int(), Until: r.int(),
	}
}
