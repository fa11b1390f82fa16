package shaper

import (
	"maps"
	"slices"

	"github.com/sluice/sluice/shaper/internal/config"
)

// Contents names what a configuration file defines, in order.
type Contents struct {
	Queues []string `json:"queues"`
	Limits []string `json:"limits"`
	Routes []string `json:"routes"`
}

// Validate reads a configuration file. Its error has a line for each problem,
// with the file, the line and the field.
func Validate(path string) (Contents, error) {
	file, err := config.Load(path)
	if err != nil {
		return Contents{}, err
	}
	contents := Contents{Queues: namesOf(file.Queues), Limits: namesOf(file.Limits), Routes: []string{}}
	for _, r := range file.Gateway.Routes {
		contents.Routes = append(contents.Routes, r.Name())
	}
	return contents, nil
}

// namesOf never returns nil, which JSON would show as null.
func namesOf[T any](section map[string]T) []string {
	return append([]string{}, slices.Sorted(maps.Keys(section))...)
}

// load reads the configuration, and refuses what these settings cannot run.
func (s *Settings) load() (*config.File, error) {
	file, err := config.LoadFor(s.Config, s.Namespace)
	if err == nil && s.NATSURL == "" {
		err = checkBodies(file.Queues, embeddedMaxPayload)
	}
	return file, err
}
