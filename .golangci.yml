version: "2"

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errname
    - errorlint
    - gocritic
    - govet # in place of go vet, which .ci/run does not run
    - intrange
    - makezero
    - misspell
    - modernize
    - nilnesserr
    - nolintlint
    - revive
    - sloglint
    - unconvert
    - usestdlibvars
    - usetesting
    - wastedassign
  settings:
    depguard:
      # Imports run one way: cmd → shaper → workers → queue → algorithms.
      rules:
        algorithms:
          files: ["**/algorithms/**"]
          deny:
            - &queue {pkg: github.com/sluice/sluice/queue, desc: imports run from queue to algorithms}
            - &workers {pkg: github.com/sluice/sluice/workers, desc: imports run from workers to queue}
            - &shaper {pkg: github.com/sluice/sluice/shaper, desc: imports run from shaper to workers}
        queue:
          files: ["**/queue/**", "**/internal/wire/**", "**/internal/units/**"]
          deny: [*workers, *shaper]
        workers:
          files: ["**/workers/**"]
          deny: [*shaper]
        server:
          # Tests start real servers, and natstest does that for them.
          files: ["$all", "!$test", "!**/shaper/internal/embedded/**", "!**/internal/natstest/**", "!**/bench/**"]
          deny:
            - {pkg: github.com/nats-io/nats-server, desc: only package embedded links the NATS server}
        pure:
          files: ["**/queue/internal/sched/*.go", "!$test"]
          deny:
            - {pkg: context, desc: the scheduler waits for nothing}
            - {pkg: os, desc: the scheduler does no I/O}
            - {pkg: sync, desc: the scheduler starts no goroutine}
            - {pkg: github.com/nats-io, desc: the scheduler does no I/O}
    misspell:
      ignore-rules: [cancelled]
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      enable-default-rules: true
      rules:
        - {name: file-length-limit, arguments: [{max: 500}]}
        # A method that only satisfies an interface is documented there.
        - {name: exported, disabled: true}
  exclusions:
    presets: [std-error-handling]

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/sluice/sluice]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
