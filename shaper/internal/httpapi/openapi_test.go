package httpapi

import (
	"fmt"
	"os"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/goccy/go-yaml"
)

func TestOpenAPIHasTheRoutesAndNoOthers(t *testing.T) {
	type operation struct {
		Security   *[]struct{}
		Parameters []struct {
			Ref string `yaml:"$ref"`
		}
	}
	var doc struct {
		Paths      map[string]struct{ Get, Post, Put, Patch, Delete *operation }
		Components struct {
			Parameters map[string]struct{ Name, In string }
		}
	}
	data, err := os.ReadFile("../../../docs/openapi.yaml")
	if err == nil {
		err = yaml.Unmarshal(data, &doc)
	}
	if err != nil {
		t.Fatal(err)
	}
	describe := func(method, path string, public bool, query []string) string {
		return fmt.Sprintf("%s %s, public: %v, query: %v", method, path, public, slices.Sorted(slices.Values(query)))
	}
	var served, described []string
	for _, rt := range routes(nil) {
		served = append(served, describe(rt.method, rt.path, rt.need.public, rt.params))
	}
	for name, item := range doc.Paths {
		for method, op := range map[string]*operation{"GET": item.Get, "POST": item.Post, "PUT": item.Put, "PATCH": item.Patch, "DELETE": item.Delete} {
			if op == nil {
				continue
			}
			var query []string
			for _, ref := range op.Parameters {
				if p := doc.Components.Parameters[path.Base(ref.Ref)]; p.In == "query" {
					query = append(query, p.Name)
				}
			}
			described = append(described, describe(method, name, op.Security != nil, query))
		}
	}
	only := func(these, notIn []string) string {
		return strings.Join(slices.DeleteFunc(slices.Clone(these), func(s string) bool { return slices.Contains(notIn, s) }), "\n")
	}
	if missing, extra := only(served, described), only(described, served); missing+extra != "" {
		t.Errorf("served and not described:\n%s\ndescribed and not served:\n%s", missing, extra)
	}
}
