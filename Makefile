PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLER ?= pip

.PHONY: demo test test-slow lint docs benchmarks

demo: $(VENV)/.demo
	$(BIN)/python examples/demo.py

# Many tests start a process, and each would compile the sources again without cached bytecode.
unexport PYTHONDONTWRITEBYTECODE

PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --dist worksteal

test: $(VENV)/.dev
	$(PYTEST) -n 2 -m "not slow"

# These often wait for a cluster or a server, so three workers keep two cores busy.
test-slow: $(VENV)/.dev
	$(PYTEST) -n 3 -m slow

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.docs
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env docs build/docs
	@echo "The manual is at build/docs/index.html"

benchmarks: $(VENV)/.dev
	$(BIN)/python benchmarks/run.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[datasets]"
	touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[docs]"
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m $(INSTALLER) install --quiet --no-compile -e ".[dev]"
	touch $@ $(VENV)/.docs
