# Release files; docs/install.md describes them.

ARCHS ?= amd64 arm64

.PHONY: dist

dist: ## Build archives and Debian packages into dist/ (ARCHS="amd64 arm64")
	packaging/dist.sh '$(VERSION)' '$(LDFLAGS)' $(ARCHS)
