PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-all test-manual test-released test-quick test-lowest lint bench gpu

demo: $(VENV)/.has-cec
	$(BIN)/jaxde run cec2017:9 --dim 30 --runs 128

test: $(VENV)/.has-test
	$(BIN)/pytest -n auto --dist worksteal -m "not slow and not wide and not released and not manual"

test-slow: $(VENV)/.has-test
	$(BIN)/pytest -n auto --dist worksteal -m "slow and not wide"

test-manual: $(VENV)/.has-test
	$(BIN)/pytest -n auto --dist worksteal -m manual

test-released: $(VENV)/.has-test
	$(BIN)/pytest -n auto --dist worksteal -m released

test-all: $(VENV)/.has-test
	XLA_FLAGS= $(BIN)/pytest -n auto --dist worksteal

test-quick: $(VENV)/.has-quick
	JAX_PLATFORMS=cpu $(BIN)/pytest -n auto -m "quick and not wide"

test-lowest:
	$(PYTHON) .ci/lowest_versions.py

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/.has-bench
	$(BIN)/python -m bench.speed

# With the Python whose JAX sees the GPU: nothing is installed.
gpu:
	$(PYTHON) -m bench.gpu --out $(or $(OUT),bench/results/gpu)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
