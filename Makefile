GOLANGCI_LINT_VERSION := v2.15.0
GOLANGCI_LINT := $(shell go env GOPATH)/bin/golangci-lint
NFPM := go run github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0

# The release: the latest tag, or else the last commit's time, so that later builds upgrade earlier ones.
VERSION ?= $(shell git describe --tags --match 'v[0-9]*' 2>/dev/null || \
	TZ=UTC git log -1 --date=format-local:%Y%m%d%H%M%S --format=v0.0.0-%cd-%h 2>/dev/null || echo v0.0.0-devel)
VERSION := $(VERSION)
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64 windows/amd64 windows/arm64
DIST ?= dist

CONTAINERS := bin/pcache-lab containers
SIZE = $(if $(NODES),--nodes=$(NODES))
# TRACE reaches the shell as a variable, so that a file may have any name.
export TRACE
WITH_TRACE = $${TRACE:+"--trace=$$TRACE"}

.PHONY: build test race lint bench swarm dist deb clean
.PHONY: limits images cluster cluster-down cluster-replay cluster-idle cluster-faults cluster-experiment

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
	cd test/kubernetes && go vet . && $(GOLANGCI_LINT) run .

# The lab names the Debian package of each proxy that it needs and cannot find.
bench: build
	@bin/pcache-lab bench $(WITH_TRACE) $(FLAGS)

# Needs Linux and root.
swarm: build
	@bin/pcache-lab swarm $(FLAGS)

dist:
	NFPM='$(NFPM)' deploy/dist.sh '$(VERSION)' '$(DIST)' $(PLATFORMS)

deb: PLATFORMS = linux/$(shell go env GOHOSTARCH)
deb: dist

limits: build
	@$(CONTAINERS) check $(SIZE)

images: limits
	@mkdir -p bin/image/data
	CGO_ENABLED=0 GOOS=linux GOARCH=$$(docker version --format '{{.Server.Arch}}') \
		go build -trimpath -ldflags '-s -w -X main.release=$(VERSION)' -o bin/image/ ./cmd/...
	@chmod -R a+rX bin/image deploy/prometheus
	docker build --quiet --file deploy/Dockerfile --target node --tag pcache:local .
	docker build --quiet --file deploy/Dockerfile --target lab --tag pcache-lab:local .
	@image=$${PROMETHEUS_IMAGE:-$$(deploy/prometheus-image.sh)} && $(CONTAINERS) env "$$image"

cluster: images
	@$(CONTAINERS) up $(SIZE) $(WITH_TRACE) $(if $(filter 0,$(LOAD)),--load=false)

cluster-down: build
	@$(CONTAINERS) down

cluster-replay: build
	@$(CONTAINERS) replay $(WITH_TRACE) $(FLAGS)

cluster-idle: build
	@$(CONTAINERS) idle $(FLAGS)

cluster-faults: cluster
	@$(CONTAINERS) faults $(WITH_TRACE) $(FLAGS)

cluster-experiment: images
	@$(CONTAINERS) experiment $(SIZE) $(WITH_TRACE) $(FLAGS)

clean:
	rm -rf bin dist
