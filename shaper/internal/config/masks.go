package config

import (
	"maps"

	"github.com/sluice/sluice/shaper/internal/route"
)

// maskCredentials lets overrides, checks and resets name a key by its value,
// although a deferring route replaces the credentials in it by their digests.
func (f *File) maskCredentials() {
	uses := map[string][]route.Limit{}
	for _, r := range f.Gateway.Routes {
		for _, limit := range r.Limits {
			uses[limit.Name] = append(uses[limit.Name], limit)
		}
	}
	for _, r := range f.Gateway.Routes {
		if r.OnLimit != route.Defer {
			continue
		}
		first := r.Limits[0]
		if limit, mask := f.Limits[first.Name], route.MaskOf(uses[first.Name]...); mask != nil {
			limit.Mask = mask
			f.Limits[first.Name] = limit
		}
		if perKey, mask := f.Queues[r.Queue].PerKey, route.MaskOf(first); perKey != nil && mask != nil {
			for key, override := range maps.Clone(perKey.Overrides) {
				if _, written := perKey.Overrides[mask.Apply(key)]; !written {
					perKey.Overrides[mask.Apply(key)] = override
				}
			}
		}
	}
}
