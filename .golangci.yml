version: "2"

run:
  build-tags: [clients, containers, released]

linters:
  default: standard
  enable: [depguard, errorlint, gocritic, misspell, nolintlint, revive, unconvert, unparam]
  settings:
    errcheck:
      # A failure to close what was only read changes nothing. Files that are
      # written are *os.File, whose Close is still checked when it is not deferred.
      exclude-functions:
        - (io.Closer).Close
        - (io.ReadCloser).Close
        - (net.Conn).Close
        - (net.Listener).Close
    revive:
      rules:
        - name: exported
          arguments: [disableChecksOnMethods]
        - name: package-comments
        - name: context-as-argument
          arguments: [{allowTypesBefore: "*testing.T,testing.TB"}]
        - name: error-strings
        - name: indent-error-flow
        - name: redefines-builtin-id
        - name: unused-parameter
        - name: var-naming
    # test/layers_test.go checks the order of the module's own packages.
    depguard:
      rules:
        libp2p-stays-in-dht:
          files: ["$all", "!**/internal/dht/**"]
          deny: [{pkg: github.com/libp2p, desc: only internal/dht knows of libp2p}]
        the-daemon-has-no-lab:
          files: ["$all", "!$test", "!**/internal/lab/**", "!**/cmd/pcache-lab/**"]
          deny:
            - {pkg: github.com/pcache/pcache/internal/lab, desc: the daemon never imports the lab}
            - {pkg: github.com/pcache/pcache/internal/nodetest, desc: for tests only}
        the-store-knows-no-network:
          files: ["**/internal/blob/*.go"]
          deny: [{pkg: net, desc: blob knows no socket and no HTTP}]
        pure:
          files: ["**/internal/httpcache/*.go", "**/internal/popularity/*.go", "**/internal/keyspace/*.go", "**/internal/rules/*.go", "**/internal/placement/*.go", "!$test"]
          deny: [{pkg: os, desc: a pure package does no I/O}]
  exclusions:
    rules:
      - {linters: [errcheck], source: "^\\s*defer .*\\.Close\\(\\)$"}

formatters:
  enable: [gofmt]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
