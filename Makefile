PYTHON ?= python3
PYTHONS ?= python3.11 python3.13
BIN := .venv/bin

.PHONY: demo test test-slow lint docs benchmark league validate sweep mutations installation

demo: .venv/installed
	$(BIN)/tailparity demo --model filtered

# Every test process imports the package, so its bytecode must be kept.
test: .venv/installed-dev
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -q --numprocesses auto --dist worksteal -m "not slow"

# The tests that compile from cold, start other processes, or take several seconds each.
test-slow: .venv/installed-dev
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -q --numprocesses auto --dist worksteal -m slow

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	$(BIN)/python validation/layers.py

# Every page is read afresh, since its examples depend on the package.
docs: .venv/installed-docs
	rm -rf build/docs docs/reference/api
	$(BIN)/sphinx-build --quiet --fail-on-warning --doctree-dir build/docs/.doctrees docs build/docs
	@echo "The manual is build/docs/index.html"

# DATA is the folder of market data that docs/evidence/benchmarks.md describes.
benchmark: .venv/installed-benchmark
	$(BIN)/python validation/benchmark.py $(DATA)

league: .venv/installed-dev
	$(BIN)/python validation/league.py $(DATA)

validate: .venv/installed-benchmark
	$(BIN)/python validation/reference_fits.py $(DATA)
	$(BIN)/python validation/reproduce.py $(DATA) build/papers

sweep: .venv/installed
	$(BIN)/python validation/sweep.py $(DATA)

mutations: .venv/installed-dev
	$(BIN)/python validation/mutations.py

installation:
	$(PYTHON) validation/installation.py $(PYTHONS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(None if sys.version_info >= (3, 11) else "tailparity needs Python 3.11 or newer: run make with PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/installed-%: setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@
