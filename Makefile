# Each target sets up .venv first, if it has to.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: paper test test-slow lint benchmarks

paper: .venv/.has-images
	$(BIN)/drapsweep run study=paper

# The tests start many interpreters, which should not each compile the source.
test: .venv/.has-test
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n 2 -q --dist worksteal -m "not slow"

test-slow: .venv/.has-test
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n 2 -q --dist worksteal -m slow

# mypy and pyright find the source through these links, and would pass on nothing if they were broken.
lint: .venv/.has-test .venv/.has-lint
	for name in conf pipeline solver; do test -f .typing/drapsweep/$$name/__init__.py || exit 1; done
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/pyright
	$(BIN)/lint-imports

benchmarks: .venv/.has-peers
	$(BIN)/python -m benchmarks

.venv/.has-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
