package config

import (
	"maps"

	"github.com/sluice/sluice/shaper/internal/route"
)

// limitMasks returns the mask of each limit that some route keys by a credential.
func (f *File) limitMasks() map[string]*route.Mask {
	uses, defers := map[string][]route.Limit{}, map[string]bool{}
	for _, r := range f.Gateway.Routes {
		for i, limit := range r.Limits {
			uses[limit.Name] = append(uses[limit.Name], limit)
			defers[limit.Name] = defers[limit.Name] || i == 0 && r.OnLimit == route.Defer
		}
	}
	masks := map[string]*route.Mask{}
	for name, limits := range uses {
		switch mask := route.MaskOf(limits...); {
		case mask == nil:
		case defers[name]: // its counters are stored with addresses replaced too
			masks[name] = mask
		default:
			masks[name] = mask.SparingAddresses(limits...)
		}
	}
	return masks
}

// maskProblems keeps the credentials that name overrides out of the messages, and so out of the log.
func (f *File) maskProblems(found problems) {
	masks := f.limitMasks()
	for _, p := range found {
		if len(p.path) >= 4 && p.path[0] == "limits" && p.path[2] == "overrides" && masks[p.path[1]] != nil {
			p.path[3] = masks[p.path[1]].Apply(p.path[3])
		}
	}
}

// maskCredentials has the credentials in keys replaced by their digests, and still
// lets overrides, checks and resets name a key by its value.
func (f *File) maskCredentials() {
	for name, mask := range f.limitMasks() {
		limit := f.Limits[name]
		limit.Mask = mask
		f.Limits[name] = limit
	}
	for _, r := range f.Gateway.Routes {
		if r.OnLimit != route.Defer {
			continue
		}
		if perKey, mask := f.Queues[r.Queue].PerKey, route.MaskOf(r.Limits[0]); perKey != nil && mask != nil {
			for key, override := range maps.Clone(perKey.Overrides) {
				if _, written := perKey.Overrides[mask.Apply(key)]; !written {
					perKey.Overrides[mask.Apply(key)] = override
				}
			}
		}
	}
}
