package shaper

import (
	"context"
	"errors"
	"maps"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sluice/sluice/shaper/internal/config"
	"github.com/sluice/sluice/shaper/internal/limiter"
	"github.com/sluice/sluice/shaper/internal/watch"
)

// maxLoggedProblems is how many of a refused file's problems get a line in the log.
const maxLoggedProblems = 20

// startWithin is how long a reload waits for the queues that it adds, so that
// neither their first requests nor /readyz get a 503.
const startWithin = 2 * time.Second

// follow reloads the configuration, one time after another, until ctx ends.
func (a *assembly) follow(ctx context.Context, group *errgroup.Group, watched *watch.File) {
	var looks <-chan time.Time
	if a.parsed.watch {
		looks = time.Tick(watch.Every)
	}
	for {
		select {
		case <-ctx.Done():
			return
		case <-a.settings.Reloads:
			watched.Skip()
		case <-looks:
			if !watched.Settled() {
				continue
			}
		}
		if !watched.Rereadable() {
			a.refuse(errors.New(a.settings.Config + ": it is not a regular file, so it cannot be read again"))
			continue
		}
		file, err := a.settings.load()
		if a.parsed.watch && watched.Disturbed() {
			continue // what was read may be half of it, and it is read again once it settles
		}
		if err == nil {
			err = a.prepare(file)
		}
		if err != nil {
			a.refuse(err)
		} else if ctx.Err() == nil {
			a.accept(file)
			a.front.serve(ctx, group)
		}
	}
}

// prepare does all that can fail for a valid file. After an error nothing has changed.
func (a *assembly) prepare(file *config.File) error {
	err := a.warden.checkTokens(file.Tokens)
	if maxPayload := a.nats.api.MaxPayload(); maxPayload > 0 { // or inspectNATS is still to come
		err = errors.Join(err, checkBodies(file.Queues, maxPayload))
	}
	if err != nil {
		return err
	}
	return a.front.listen(file.Gateway)
}

func (a *assembly) refuse(err error) {
	problems := strings.Split(err.Error(), "\n")
	for _, problem := range problems[:min(len(problems), maxLoggedProblems)] {
		a.logger.Error("the configuration has a problem", "problem", problem)
	}
	a.metrics.reloaded(reloadRefused)
	a.logger.Error("the configuration is refused, and the last good one stays", "config", a.settings.Config, "problems", len(problems))
}

func (a *assembly) accept(file *config.File) {
	if file.Digest == a.file.Load().Digest {
		a.metrics.reloaded(reloadUnchanged)
		a.logger.Info("the configuration is unchanged", "config", a.settings.Config)
		return
	}
	if err := a.apply(file); err != nil {
		a.metrics.reloaded(reloadRefused)
		a.logger.Error("only part of the configuration is in force: restart this node", "cause", err)
		return
	}
	a.metrics.reloaded(reloadApplied)
	a.logger.Info("the configuration is reloaded", "config", a.settings.Config,
		"queues", len(file.Queues), "limits", len(file.Limits), "routes", len(file.Gateway.Routes), "tokens", len(file.Tokens))
}

// apply puts a prepared file in force. What is named is there before what names
// it, and goes after it. The outflow may wait longest, so it comes late.
// Each part checks again what has been checked, so an error here is a fault in Sluice.
func (a *assembly) apply(file *config.File) error {
	oldAndNew := make(map[string]limiter.Config)
	maps.Copy(oldAndNew, a.file.Load().Limits)
	maps.Copy(oldAndNew, file.Limits)
	a.file.Store(file)
	err := errors.Join(a.warden.setTokens(file.Tokens), a.limits.Configure(oldAndNew), a.queues.configure(file, startWithin))
	a.front.SetRoutes(file.Gateway)
	a.node.SetConfig(file.Digest)
	a.queues.runOutflow(file)
	return errors.Join(err, a.limits.Configure(file.Limits))
}
