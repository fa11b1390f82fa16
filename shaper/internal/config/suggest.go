package config

import "github.com/sluice/sluice/internal/spelling"

func nearest(word string, names []string) (string, bool) { return spelling.Nearest(word, names) }
