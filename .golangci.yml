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
    - gocyclo
    - lll
    - misspell
    - nilnil
    - unconvert
    - usetesting
  settings:
    gocyclo:
      min-complexity: 28
    lll:
      line-length: 120
      tab-width: 4
    gocritic:
      disabled-checks: [appendAssign, argOrder, ifElseChain]
  exclusions:
    presets:
      - std-error-handling
    rules:
      # Tests quote long requests and files.
      - {path: _test\.go, linters: [lll]}
formatters:
  enable:
    - golines
  settings:
    golines:
      max-len: 120
      tab-len: 4
      shorten-comments: false
      reformat-tags: false
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
