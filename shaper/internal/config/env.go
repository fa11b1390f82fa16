package config

import (
	"fmt"
	"regexp"
	"strings"
)

// An environment looks up a variable, as [os.LookupEnv] does.
type environment func(name string) (value string, ok bool)

var (
	reference    = regexp.MustCompile(`\$\$\{|\$\{[^}]*\}?`)
	variableName = regexp.MustCompile(`^[A-Za-z_]\w{0,127}$`)
)

// expand replaces each ${NAME} in text, and $${ with ${. What a variable holds
// is not looked at again. There is a fault for each reference it cannot replace.
func (env environment) expand(text string) (expanded string, faults []string) {
	expanded = reference.ReplaceAllStringFunc(text, func(ref string) string {
		if ref == "$${" {
			return "${"
		}
		name, closed := strings.CutSuffix(ref[len("${"):], "}")
		if !closed || !variableName.MatchString(name) {
			faults = append(faults, fmt.Sprintf("%.40q is not a variable: write ${NAME} with letters, digits and '_', or $${ for a literal ${", ref))
			return ""
		}
		content, ok := env(name)
		if !ok {
			faults = append(faults, fmt.Sprintf("the environment variable %s is not set: set it, or write the value here", name))
		}
		return content
	})
	return expanded, faults
}
