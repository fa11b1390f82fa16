package lines

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func readAll(text string) (string, error) {
	r := NewReader(iotest.OneByteReader(strings.NewReader(text)), 16)
	var got strings.Builder
	for {
		line, err := r.Next()
		if err != nil {
			return got.String(), err
		}
		fmt.Fprintf(&got, "%d:%s|", line.Number, line.Text)
	}
}

func TestEveryWayOfSavingReadsAlike(t *testing.T) {
	for _, e := range []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM, utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
	} {
		for _, ending := range []string{"\n", "\r\n", "\r"} {
			for _, last := range []string{"", ending, ending + ending, ending + "\x1a"} {
				saved, _ := e.NewEncoder().String(strings.Join([]string{"a", "", " Zoë ", " \t", "😀"}, ending) + last)
				if got, err := readAll(saved); got != "1:a|3: Zoë |5:😀|" || !errors.Is(err, io.EOF) {
					t.Errorf("%q reads as %q, %v", saved, got, err)
				}
			}
		}
	}
}

func TestWhatIsNotTextIsNamed(t *testing.T) {
	for saved, want := range map[string]string{
		"a\nZo\xeb\n":                   "line 2 is not UTF-8",
		"\x1f\x8b\x08\x00":              "line 1 has a zero byte",
		"\xff\xfea\x00\n\x00b":          "line 2 is damaged",
		"a\n" + strings.Repeat("b", 17): "line 2: it is longer than 16",
	} {
		if _, err := readAll(saved); !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v, want %s", saved, err, want)
		}
	}
}
