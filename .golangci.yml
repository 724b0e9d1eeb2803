version: "2"

run:
  timeout: 10m

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - misspell
    - nolintlint
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    errcheck:
      # A report that cannot be printed has nowhere to say so.
      exclude-functions:
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
    nolintlint:
      require-explanation: true
      require-specific: true
    # Imports point one way; docs/architecture.md has the picture.
    depguard:
      rules:
        libraries:
          files: ["${config-path}/asic/**", "${config-path}/bfd/**", "${config-path}/bgp/**", "${config-path}/config/**", "!$test"]
          deny:
            - { pkg: github.com/nosd-router/nosd/nosd, desc: "libraries know nothing of the core" }
            - { pkg: github.com/nosd-router/nosd/features, desc: "libraries know nothing of features" }
            - { pkg: github.com/nosd-router/nosd/plugins, desc: "libraries know nothing of plugins" }
            - { pkg: github.com/nosd-router/nosd/gnmi, desc: "libraries know nothing of the management server" }
        plugins:
          files: ["${config-path}/features/swift/**", "${config-path}/features/blink/**", "${config-path}/features/fancy/**", "!$test"]
          deny:
            - { pkg: github.com/nosd-router/nosd/nosd, desc: "a built-in plugin sees only the SDK" }
            - { pkg: github.com/nosd-router/nosd/plugins/host, desc: "a built-in plugin sees only the SDK" }
            - { pkg: github.com/nosd-router/nosd/gnmi, desc: "a built-in plugin sees only the SDK" }
        backends:
          files: ["!${config-path}/cmd/**", "!${config-path}/asic/xdp/**", "!${config-path}/tofino/**", "!${config-path}/lab/**", "!${config-path}/internal/lab/**", "!$test"]
          deny:
            - { pkg: github.com/nosd-router/nosd/asic/xdp, desc: "only cmd names a back end" }
            - { pkg: github.com/nosd-router/nosd/tofino, desc: "only cmd names a back end" }
        lab:
          files: ["!${config-path}/cmd/**", "!${config-path}/lab/**", "!${config-path}/internal/lab/**", "!$test"]
          deny:
            - { pkg: github.com/nosd-router/nosd/lab, desc: "the product does not depend on its lab" }
            - { pkg: github.com/nosd-router/nosd/internal/lab, desc: "the product does not depend on its lab" }
            - { pkg: github.com/osrg/gobgp/v3/pkg/server, desc: "GoBGP's server is a neighbor in the lab, not part of the daemon" }

formatters:
  enable:
    - gofmt

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
