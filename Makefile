# rocksdict has no build for Python 3.15 yet, not even from source.
SUPPORTED = -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 15))'
PYTHON ?= $(shell for each in python3 python3.14 python3.13 python3.12 python3.11; do \
	$$each $(SUPPORTED) 2>/dev/null && break; done; echo $$each)
DATA ?= .data
PORT ?= 6380
HTTP_PORT ?= 8080
WORKERS ?= auto
BIN := .venv/bin
# Compiling every installed module would take longer than installing them. Python compiles the few that are
# imported, and must keep the result, because the tests start hundreds of processes.
INSTALL := $(BIN)/pip install --quiet --no-compile --constraint requirements.txt
unexport PYTHONDONTWRITEBYTECODE
SOURCES := $(shell find sidecar/gdpruler operator/gdpruler_operator -name __pycache__ -prune -o -type f -print)
IN_COMPILED_FORM := PYTHONPATH=$(CURDIR)/.compiled/site
export PATH := $(CURDIR)/$(BIN):$(PATH):$(CURDIR)/.tools/bin

query = $(BIN)/gdpruler query --url "redis://$(1):$$(cat $(DATA)/keys/tokens/$(1))@127.0.0.1:$(PORT)"

define TRY

Once it is ready, paste these into another terminal in this folder.

# Alice stores a preference, and the recommender may read it:
$(call query,alice) 'query(put("alice:preferences", "dark mode"))'
$(call query,recommender) 'query(get("alice:preferences")) & objPurIs(recommendations)'
# She objects to analytics, so this is denied:
$(call query,analytics) 'query(get("alice:preferences")) & objPurIs(analytics)'
# The regulator sees all three in the log:
$(call query,dpa) 'query(getLogs("alice:preferences"))'

endef
export TRY

.PHONY: run test test-slow test-all test-compiled compiled lint dev e2e crds bench-operator reference docs dist

run: .venv/.product
	@printf '%s\n' "$$TRY"
	@exec $(BIN)/gdpruler up -f policies/shop --data $(DATA) --port $(PORT) --http-port $(HTTP_PORT)

test: MARKS = not slow
test-slow: MARKS = slow

# The tests of one file share servers, so each file stays with one worker.
test test-slow test-all: dev
	.ci/redis
	$(BIN)/pytest -m "$(MARKS)" --numprocesses $(WORKERS) --dist loadfile $(TESTS)

# The quick tests, and the slow ones of the command path, against the compiled form.
test-compiled: dev compiled
	.ci/redis
	$(IN_COMPILED_FORM) $(BIN)/gdpruler --version | grep '(compiled)'
	$(IN_COMPILED_FORM) $(BIN)/pytest -m "command_path or not slow" --numprocesses $(WORKERS) --dist loadfile $(TESTS)

# It needs a C compiler. With .compiled/site on PYTHONPATH, the programs in .venv run the compiled form.
compiled: .compiled/built

.compiled/built: setup.py pyproject.toml $(SOURCES) | .venv/.compile
	rm -rf .compiled
	GDPRULER_COMPILE=1 tools/wheel .compiled/wheel
	$(BIN)/pip install --quiet --no-deps --target .compiled/site .compiled/wheel/*.whl
	@touch $@

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# These two use the cluster that KUBECONFIG names, with the image gdpruler:dev loaded.
e2e: dev
ifdef TESTS
	$(BIN)/pytest $(TESTS)
else
	$(BIN)/pytest --durations=10 -m "not alone" --numprocesses 3 --dist loadfile tests/e2e/test_*.py
	$(BIN)/pytest --durations=10 -m alone tests/e2e/test_*.py
endif

bench-operator: dev
	$(BIN)/python -m tests.e2e.benchmark

reference: dev
	$(BIN)/python -m tools.reference

docs: dev
	$(BIN)/mkdocs build

# IMAGE and TAG name the image that the chart and install.yaml use. By default they are gdpruler and the version.
dist: .venv/.release compiled
	tools/dist

crds: .venv/.product
	$(BIN)/python -m gdpruler_operator.crds crds charts/gdpruler/definitions

dev: .venv/.dev

# The pip that comes with Python 3.11 takes twice as long as the pinned one.
$(BIN)/pip:
	@$(PYTHON) $(SUPPORTED) || { echo "gdpruler needs Python 3.11 to 3.14: set PYTHON" >&2; exit 1; }
	$(PYTHON) -m venv .venv
	$(INSTALL) pip

.venv/.product: pyproject.toml requirements.txt | $(BIN)/pip
	$(INSTALL) --editable .
	@touch $@

.venv/.release: pyproject.toml requirements.txt | $(BIN)/pip
	$(INSTALL) --editable '.[release]'
	@touch $@ .venv/.product

.venv/.compile: pyproject.toml requirements.txt | $(BIN)/pip
	$(INSTALL) --editable '.[compile]'
	@touch $@ .venv/.product

.venv/.dev: pyproject.toml requirements.txt | $(BIN)/pip
	$(INSTALL) --editable '.[dev,compile,tdx,plot]'
	@touch $@ .venv/.product .venv/.compile
