version: "2"

run:
  build-tags: [clients, containers]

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
    # Imports point one way: down this list. Each rule names all of the
    # module's packages that its own may import.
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
        admin:
          files: ["**/internal/admin/*.go", "!$test"]
          list-mode: lax
          deny: &module [{pkg: github.com/pcache/pcache, desc: imports point one way}]
          allow:
            - github.com/pcache/pcache/internal/cluster
            - github.com/pcache/pcache/internal/dht
            - github.com/pcache/pcache/internal/httpcache
            - github.com/pcache/pcache/internal/journal
            - github.com/pcache/pcache/internal/keyspace
            - github.com/pcache/pcache/internal/metrics
            - github.com/pcache/pcache/internal/replicate
            - github.com/pcache/pcache/internal/store
        proxy:
          files: ["**/internal/proxy/*.go", "!$test"]
          list-mode: lax
          deny: *module
          allow:
            - github.com/pcache/pcache/internal/authority
            - github.com/pcache/pcache/internal/cache
            - github.com/pcache/pcache/internal/httpcache
            - github.com/pcache/pcache/internal/journal
            - github.com/pcache/pcache/internal/metrics
            - github.com/pcache/pcache/internal/openfiles
            - github.com/pcache/pcache/internal/origin
            - github.com/pcache/pcache/internal/rawhead
            - github.com/pcache/pcache/internal/rules
            - github.com/pcache/pcache/internal/rawtcp
        cache:
          files: ["**/internal/cache/*.go", "!$test"]
          list-mode: lax
          deny: *module
          allow:
            - github.com/pcache/pcache/internal/cluster
            - github.com/pcache/pcache/internal/flight
            - github.com/pcache/pcache/internal/httpcache
            - github.com/pcache/pcache/internal/keyspace
            - github.com/pcache/pcache/internal/metrics
            - github.com/pcache/pcache/internal/origin
            - github.com/pcache/pcache/internal/rules
            - github.com/pcache/pcache/internal/store
        replicate:
          files: ["**/internal/replicate/*.go", "!$test"]
          list-mode: lax
          deny: *module
          allow:
            - github.com/pcache/pcache/internal/cluster
            - github.com/pcache/pcache/internal/dht
            - github.com/pcache/pcache/internal/keyspace
            - github.com/pcache/pcache/internal/peer
            - github.com/pcache/pcache/internal/popularity
            - github.com/pcache/pcache/internal/store
        cluster:
          files: ["**/internal/cluster/*.go", "!$test"]
          list-mode: lax
          deny: *module
          allow:
            - github.com/pcache/pcache/internal/atomicfile
            - github.com/pcache/pcache/internal/dht
            - github.com/pcache/pcache/internal/flight
            - github.com/pcache/pcache/internal/httpcache
            - github.com/pcache/pcache/internal/keyspace
            - github.com/pcache/pcache/internal/metrics
            - github.com/pcache/pcache/internal/origin
            - github.com/pcache/pcache/internal/peer
            - github.com/pcache/pcache/internal/store
        peer:
          files: ["**/internal/peer/*.go", "!$test"]
          list-mode: lax
          deny: *module
          allow:
            - github.com/pcache/pcache/internal/dht
            - github.com/pcache/pcache/internal/httpcache
            - github.com/pcache/pcache/internal/keyspace
            - github.com/pcache/pcache/internal/metrics
            - github.com/pcache/pcache/internal/origin
            - github.com/pcache/pcache/internal/popularity
            - github.com/pcache/pcache/internal/store
        origin:
          files: ["**/internal/origin/*.go", "!$test"]
          list-mode: lax
          deny: *module
          allow:
            - github.com/pcache/pcache/internal/httpcache
            - github.com/pcache/pcache/internal/metrics
            - github.com/pcache/pcache/internal/openfiles
            - github.com/pcache/pcache/internal/rawhead
            - github.com/pcache/pcache/internal/rules
        store:
          files: ["**/internal/store/*.go", "!$test"]
          list-mode: lax
          deny: *module
          allow:
            - github.com/pcache/pcache/internal/httpcache
            - github.com/pcache/pcache/internal/keyspace
        dht:
          files: ["**/internal/dht/*.go", "!$test"]
          list-mode: lax
          deny: *module
          allow:
            - github.com/pcache/pcache/internal/atomicfile
            - github.com/pcache/pcache/internal/keyspace
            - github.com/pcache/pcache/internal/rawtcp
        pure:
          files: ["**/internal/httpcache/*.go", "**/internal/popularity/*.go", "**/internal/keyspace/*.go", "**/internal/rules/*.go", "!$test"]
          list-mode: lax
          deny:
            - {pkg: github.com/pcache/pcache, desc: imports point one way}
            - {pkg: os, desc: a pure package does no I/O}
          allow:
            - github.com/pcache/pcache/internal/httpcache
            - github.com/pcache/pcache/internal/keyspace
  exclusions:
    rules:
      - {linters: [errcheck], source: "^\\s*defer .*\\.Close\\(\\)$"}

formatters:
  enable: [gofmt]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
