// Package spelling makes sense of text as people type and save it.
package spelling

import "strings"

var withoutSeparators = strings.NewReplacer("_", "", "-", "", " ", "")

// Nearest returns the name that word most likely misspells, if any is close.
// Letter case and separators are ignored, so maxInFlight finds max_in_flight.
func Nearest(word string, names []string) (best string, ok bool) {
	word = withoutSeparators.Replace(strings.ToLower(word))
	least := 3
	for _, name := range names {
		bare := withoutSeparators.Replace(strings.ToLower(name))
		if len(word) > len(bare)+2 {
			continue
		}
		// Two edits turn a short name into an unrelated word.
		if d := editDistance(word, bare); d < least && (d < 2 || len(bare) > 5) {
			best, least = name, d
		}
	}
	return best, best != ""
}

// editDistance counts the insertions, deletions, replacements and swaps of
// neighbours that turn a into b.
func editDistance(a, b string) int {
	d := make([][]int, len(a)+1)
	for i := range d {
		d[i] = make([]int, len(b)+1)
		for j := range d[i] {
			if i == 0 || j == 0 {
				d[i][j] = i + j
				continue
			}
			replace := d[i-1][j-1]
			if a[i-1] != b[j-1] {
				replace++
			}
			d[i][j] = min(replace, d[i-1][j]+1, d[i][j-1]+1)
			if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
				d[i][j] = min(d[i][j], d[i-2][j-2]+1)
			}
		}
	}
	return d[len(a)][len(b)]
}
