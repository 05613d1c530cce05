# Goals for working on the extension. docs/development.md describes them.

.PHONY: $(DEVELOPMENT_GOALS)
export PG_CONFIG

# Uses every core unless the caller has chosen a number of jobs.
SUBMAKE_FLAGS = --no-print-directory --silent $(if $(filter -j%,$(MAKEFLAGS)),,-j$(shell nproc))

deps:
	@scripts/install-deps build

built: deps
	@$(MAKE) $(SUBMAKE_FLAGS) all

test: built
	@scripts/install-deps test
	@$(if $(filter core,$(or $(TESTS),core)),$(MAKE) $(SUBMAKE_FLAGS) core-tests)
	@scripts/run-tests $(TESTS)

sanitize: deps
	@scripts/install-deps test
	@$(MAKE) $(SUBMAKE_FLAGS) core-tests VARIANT=address
	build/core/address/tests --gtest_brief=1
	@$(MAKE) $(SUBMAKE_FLAGS) core-tests VARIANT=thread
	build/core/thread/tests --gtest_brief=1

lint: deps
	@scripts/install-deps lint
	@$(if $(FILES),,test/lint_test)
	@scripts/lint $(FILES)

psql: built
	@scripts/with-cluster --create-extension scripts/open-psql

demo: built
	@scripts/with-cluster --create-extension scripts/demo

example: built
	@scripts/with-cluster examples/bookings/race

bench: built
	@scripts/install-deps bench
	@$(MAKE) $(SUBMAKE_FLAGS) build/bench/$(EXTENSION).so
	@bench/run $(BENCH)

soak: export MSSQL_LOCKS_SOAK = 1
soak:
	@scripts/install-deps soak
	@$(MAKE) --no-print-directory test

# Forky is Debian's testing for now, and keeps this name when it is released.
test-pg17: SUITE = trixie
test-pg18: SUITE = forky
test-pg17 test-pg18:
	@scripts/install-deps chroot
	@scripts/test-in-debian $(SUITE) $(@:test-pg%=%) WERROR=1 TESTS='$(TESTS)'

test-postgres: built
	@scripts/install-deps test
	@scripts/test-postgres '$(PG_SOURCE)' $(TESTS)

deb:
	@scripts/install-deps build deb
	@scripts/build-deb

# PGXN wants three parts in a version.
dist: DISTRIBUTION = $(EXTENSION)-$(EXTVERSION).0
dist:
	@grep -q '^    "version": "$(EXTVERSION).0"' META.json || { echo "META.json is not at $(EXTVERSION).0" >&2; exit 1; }
	@mkdir -p build
	git archive --format=zip --prefix=$(DISTRIBUTION)/ --output=build/$(DISTRIBUTION).zip HEAD
