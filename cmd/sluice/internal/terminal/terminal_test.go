package terminal

import (
	"encoding/json"
	"slices"
	"testing"
)

func TestSafeQuotesWhatWouldNotShow(t *testing.T) {
	for text, want := range map[string]string{
		"acme": "acme", "Zoë 東京": "Zoë 東京", "": `""`, " a": `" a"`, `"a"`: `"\"a\""`, "a\nb": `"a\nb"`,
		"\x1b[2J": `"\x1b[2J"`, "a\u202eb": `"a\u202eb"`, "a\u009bb": `"a\u009bb"`, "a\xffb": `"a\xffb"`,
	} {
		if got := Safe(text); got != want {
			t.Errorf("Safe(%q) is %s, want %s", text, got, want)
		}
	}
}

func TestEscapeKeepsTheValueOfJSON(t *testing.T) {
	const text = "é\u009b\u202e\U000e0001"
	escaped := Escape(`"` + text + `"`)
	var back string
	if err := json.Unmarshal([]byte(escaped), &back); err != nil || back != text || escaped != `"é\u009b\u202e\udb40\udc01"` {
		t.Errorf("%s reads back as %q, %v", escaped, back, err)
	}
}

func TestWideCharactersKeepColumnsInLine(t *testing.T) {
	var table Table
	table.Row("東京", "1")
	table.Row("e\u0301", "2")
	table.Row(Clip("東京都庁", 6), Clip("fits", 4))
	if got, want := table.Lines(), []string{"東京   1", "e\u0301      2", "東京…  fits"}; !slices.Equal(got, want) {
		t.Errorf("the lines are %q, want %q", got, want)
	}
}
