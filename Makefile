# "make help" lists the targets. Those of the lab, packaging and Tofino are in mk/.

VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
LDFLAGS := -X github.com/nosd-router/nosd/internal/version.version=$(VERSION)
PREFIX ?= /usr/local
TESTFLAGS ?=

.PHONY: build test lint generate install clean help

build: ## Build bin/nosd and bin/nosctl, static
	CGO_ENABLED=0 go build -trimpath -ldflags '$(LDFLAGS)' -o bin/ ./cmd/...

# Many tests run the daemon as a process, which go test's cache cannot see change.
test: ## Run every test; those that lack root, a peer or data skip (TESTFLAGS=-race)
	CGO_ENABLED=$(if $(findstring -race,$(TESTFLAGS)),1,0) go test -trimpath -count=1 -timeout 15m $(TESTFLAGS) ./...

lint: ## Run go vet and golangci-lint
	go vet ./...
	golangci-lint run

generate: ## Regenerate the model, the protocols and the BPF objects (needs clang and protoc)
	go generate ./...

install: build ## Copy the programs to PREFIX/bin
	install -D -t $(DESTDIR)$(PREFIX)/bin bin/nosd bin/nosctl

clean: ## Remove what was built
	rm -rf bin dist bench-out

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / { printf "%-10s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

include mk/*.mk
