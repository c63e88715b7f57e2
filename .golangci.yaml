version: "2"
linters:
  default: standard
  enable: [bodyclose, copyloopvar, durationcheck, errorlint, gocritic, makezero, nolintlint, revive, unconvert, unparam, usestdlibvars, wastedassign]
  settings:
    errcheck:
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]
  exclusions:
    rules:
      # A deferred close or removal of something that was only read has no error worth acting on.
      - {linters: [errcheck], source: '^\s*defer .*(Close|Remove|RemoveAll)\('}
      # Tests dot-import their helpers.
      - {linters: [revive, staticcheck], path: _test\.go, text: dot.imports}
      # The package's name is part of the contract.
      - {linters: [revive, staticcheck], path: ^vendor_ys7/, text: underscore}
formatters:
  enable: [gofmt]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
