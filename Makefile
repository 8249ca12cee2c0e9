GOLANGCI_LINT_VERSION := v2.15.0
GOLANGCI_LINT := $(shell go env GOPATH)/bin/golangci-lint
NFPM := go run github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0

# The release: the latest tag, or else the last commit's time, so that later builds upgrade earlier ones.
VERSION ?= $(shell git describe --tags --match 'v[0-9]*' 2>/dev/null || \
	TZ=UTC git log -1 --date=format-local:%Y%m%d%H%M%S --format=v0.0.0-%cd-%h 2>/dev/null || echo v0.0.0-devel)
VERSION := $(VERSION)
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64 windows/amd64 windows/arm64
DIST ?= dist

.PHONY: build test race lint dist deb clean

build:
	go build -o bin/ ./cmd/...

test:
	go test ./...

race:
	go test -race ./...

lint:
	go vet ./...
	$(GOLANGCI_LINT) version 2>/dev/null | grep -q ' $(GOLANGCI_LINT_VERSION:v%=%) ' || \
		GOBIN=$(dir $(GOLANGCI_LINT)) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT_VERSION)
	$(GOLANGCI_LINT) run ./...

dist:
	NFPM='$(NFPM)' deploy/dist.sh '$(VERSION)' '$(DIST)' $(PLATFORMS)

deb: PLATFORMS = linux/$(shell go env GOHOSTARCH)
deb: dist

clean:
	rm -rf bin dist
