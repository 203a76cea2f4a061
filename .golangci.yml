version: "2"
run:
  timeout: 5m
linters:
  default: standard
  enable:
    - bodyclose
    - containedctx
    - copyloopvar
    - errorlint
    - forcetypeassert
    - gochecknoinits
    - gocritic
    - misspell
    - nilnil
    - unconvert
    - usetesting
  settings:
    gocritic:
      disabled-checks: [appendAssign, argOrder, ifElseChain]
  exclusions:
    presets:
      - std-error-handling
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
