MODULES := . examples/shop examples/orms examples/migrations bench tests/api
PG_VERSIONS := 15 16 17 18
LINT_VERSION := v2.15.0
LINT := $(CURDIR)/bin/golangci-lint-$(LINT_VERSION)/golangci-lint

# each runs a command in every module, and stops at the first failure.
each = @for module in $(MODULES); do echo "== $$module"; (cd $$module && $(1)) || exit 1; done

# JOBS packages of a module are tested at once. They often wait, so this may exceed the cores.
JOBS := 3
# LONGEST start first, so that none is left to run alone at the end.
LONGEST := ./uowtest ./uowvet ./uow ./tests/faults ./uowtest/... ./tests/... ./examples/... ./internal/testenv/...
NOT_QUICK := ./cmd/... ./diagnose ./examples/... ./internal/testenv/... ./uowtest/... ./uowvet/... \
	./tests/bank ./tests/citus ./tests/faults ./tests/tenants

# The servers create and truncate many files. Those go in memory if it has 4 GB free and may hold programs.
in_memory = $(shell findmnt -rnbo AVAIL -O rw,nonoexec /dev/shm 2>/dev/null | awk 'END { if ($$1 > 4e9) print "TMPDIR=/dev/shm" }')
# A lazier collector speeds up the compiler. The race detector would sleep for a second at each exit.
go = $(if $(TMPDIR),,$(in_memory)) GOGC=400 GORACE="atexit_sleep_ms=0 $$GORACE" go
# make lint does the vetting.
test_flags = -vet=off -p $(JOBS) -timeout 20m

.PHONY: help quick test $(MODULES:%=test-%) test-all lint api bench soak

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  %-9s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

quick: ## Test the core packages, without the race detector (about a minute)
	@$(go) test $(test_flags) ./uow $$(go list ./... | grep -vxF "$$(go list $(NOT_QUICK))")

test: ## Test every module on a real PostgreSQL, with the race detector
	@PATH="$$PATH:/usr/sbin"; for program in pgbouncer chromium promtool; do \
		command -v $$program >/dev/null || echo "note: $$program is not on PATH, so the tests that need it are skipped"; done
	@$(go) build -race ./uowtest # what the modules share, or two at once would both compile it
	@$(MAKE) --no-print-directory -j 2 $(MODULES:%=test-%)

$(MODULES:%=test-%): test-%:
	@cd $* && $(go) test -race -count=1 $(test_flags) $(if $(filter .,$*),$(LONGEST)) ./...

test-all: ## Run the tests on PostgreSQL 15 to 18, installed or from conda-forge
	@for version in $(PG_VERSIONS); do echo "==== PostgreSQL $$version"; \
		TEST_DATABASE_URL= PGUOW_NO_NPM=1 PGUOW_PG_VERSION=$$version $(MAKE) --no-print-directory test || exit 1; done

lint: $(LINT) ## Build, vet and lint every module, and check that go.mod is tidy
	$(call each,go build -o /dev/null ./... && go vet ./... && go mod tidy -diff && $(LINT) run ./...)

api: ## Check that nothing exported by the last release has gone or changed
	cd tests/api && go run . ../.. released.txt

bench: ## Compare pguow with its peers (about 18 minutes)
	cd bench && go run . $(ARGS)

soak: ## Run the bank test for 115,000 units and 1,150 faults (10 to 20 minutes)
	PGUOW_SOAK=1 go test -count=1 -run TestSoak -timeout 60m -v ./tests/bank

$(LINT):
	GOBIN=$(dir $(LINT)) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
