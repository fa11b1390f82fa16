package config

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/shaper/internal/outflow"
	"github.com/sluice/sluice/shaper/internal/route"
)

var (
	streamName = scalar[string]{"a name such as ORDERS", func(text string) (string, error) {
		if text == "" || len(text) > 255 || strings.ContainsAny(text, `.*>/\`) || strings.ContainsFunc(text, unprintable) {
			return "", fmt.Errorf(`%.40q is not a JetStream name: use up to 255 characters, with no space and none of . * > / \`, text)
		}
		return text, nil
	}}
	subjectFilter  = scalar[string]{"a subject such as orders.new.*", parseSubject}
	literalSubject = scalar[string]{"a subject such as orders.paced", func(text string) (string, error) {
		if strings.ContainsAny(text, "*>") {
			return "", fmt.Errorf("%.40q has a wildcard, and a message is published to one subject", text)
		}
		return parseSubject(text)
	}}
)

func unprintable(r rune) bool { return r == ' ' || !unicode.IsPrint(r) }

func parseSubject(text string) (string, error) {
	tokens := strings.Split(text, ".")
	if len(text) > 255 || slices.Contains(tokens, "") || slices.Contains(tokens[:len(tokens)-1], ">") || strings.ContainsFunc(text, unprintable) {
		return "", fmt.Errorf("%.40q is not a subject: join words with single dots, up to 255 characters", text)
	}
	return text, nil
}

func readRelay(v *value) *outflow.Relay {
	r := outflow.Relay{Consumer: "workers", MaxPending: defaultMaxPending}
	v.fields([]field{
		{"subject", literalSubject.into(&r.Subject)},
		{"stream", streamName.into(&r.Stream)},
		{"consumer", streamName.into(&r.Consumer)},
		{"max_pending", count.into(&r.MaxPending)},
	})
	v.need("{subject: orders.paced, stream: ORDERS_PACED, consumer: workers}", "subject")
	if !v.has("stream") {
		r.Stream = strings.ToUpper(strings.NewReplacer(".", "_", "/", "_", `\`, "_").Replace(r.Subject))
	}
	if r.MaxPending < 1 || r.MaxPending > mostPending {
		v.reportAt([]string{"max_pending"}, fmt.Sprintf("must be from 1 to %d, not %d", mostPending, r.MaxPending))
	}
	return &r
}

func (o *Outflow) readSource(v *value) {
	s := new(outflow.Source)
	key := scalar[string]{"subject:N or header:NAME", func(text string) (string, error) {
		kind, arg, _ := strings.Cut(text, ":")
		switch n, _ := strconv.Atoi(arg); {
		case kind == "subject" && n > 0:
			s.KeyToken = n
		case kind == "header" && route.IsToken(arg):
			s.KeyHeader = arg
		default:
			return "", fmt.Errorf("must be subject:N, for the subject's Nth token from 1, or header:NAME, not %.40q", text)
		}
		return text, nil
	}}
	v.fields([]field{
		{"stream", streamName.into(&s.Stream)},
		{"subject", subjectFilter.into(&s.Subject)},
		{"key", key.into(new(string))},
		{"start", choice("new", "all").into(&s.OnlyNew)},
	})
	v.need("{stream: ORDERS}", "stream")
	if tokens := strings.Split(s.Subject, "."); s.Subject != "" && s.KeyToken > len(tokens) && tokens[len(tokens)-1] != ">" {
		v.reportAt([]string{"key"}, fmt.Sprintf("the subject %s has only %d tokens", s.Subject, len(tokens)))
	}
	o.Source = s
}

// checkLoops reports the relays and sources that reach into the namespace, or that feed themselves.
func (f *File) checkLoops(root *value) {
	namespace := root.reader.namespace
	for _, name := range slices.Sorted(maps.Keys(f.Outflows)) {
		report := func(problem string, path ...string) {
			root.reportAt(append([]string{"queues", name}, path...), problem)
		}
		check := func(stream, subject string, section ...string) {
			if strings.HasPrefix(strings.TrimPrefix(stream, "KV_"), wire.Stream(namespace, "")) {
				report("is one of Sluice's own streams: name one of yours", append(section, "stream")...)
			}
			if strings.HasPrefix(subject, namespace+".") {
				report("is under "+namespace+", where Sluice's own subjects are: use another", append(section, "subject")...)
			}
		}
		if s := f.Outflows[name].Source; s != nil {
			check(s.Stream, s.Subject, "source")
		}
		r := f.Outflows[name].Relay
		if r == nil {
			continue
		}
		check(r.Stream, r.Subject, "deliver", "jetstream")
		if strings.HasPrefix(r.Subject, "$") || strings.HasPrefix(r.Subject, "_INBOX.") {
			report("is one of NATS's own subjects: use another", "deliver", "jetstream", "subject")
		}
		if f.feeds(name, name, map[string]bool{}) {
			report("leads back to this queue's source, so jobs would go round for ever: narrow source.subject, or use another stream",
				"deliver", "jetstream", "subject")
		}
	}
}

// feeds reports whether what one queue relays comes, through any others, to the target's source.
func (f *File) feeds(from, target string, seen map[string]bool) bool {
	r := f.Outflows[from].Relay
	if r == nil || r.Stream == "" || seen[from] {
		return false
	}
	seen[from] = true
	for name, o := range f.Outflows {
		if s := o.Source; s != nil && s.Stream == r.Stream && wire.SubjectsOverlap(cmp.Or(s.Subject, ">"), r.Subject) {
			if name == target || f.feeds(name, target, seen) {
				return true
			}
		}
	}
	return false
}
