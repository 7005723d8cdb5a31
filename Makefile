# Each target sets up .venv first, if it has to.
PYTHON ?= python3
BIN := .venv/bin
# The tests start many interpreters, which should not each compile the source.
PYTEST = PYTHONDONTWRITEBYTECODE= $(BIN)/pytest
SLOW = slow

.PHONY: paper test test-slow test-autodiff test-cluster test-arm test-docs lint docs tutorial benchmarks

paper: .venv/.has-images
	$(BIN)/drapsweep run study=paper trials=200 output=outputs/paper
	$(BIN)/drapsweep report outputs/paper

# Three at a time keep two cores busy, since many wait for other processes.
test: .venv/.has-test
	$(PYTEST) -n 3 -q --dist worksteal -m "not slow and not cluster and not site"

test-slow: .venv/.has-test
	$(PYTEST) -n 3 -q --dist worksteal -m "$(SLOW)"

# test-slow skips these tests if JAX or PyTorch is missing. This installs both, and fails if either cannot be imported.
test-autodiff: .venv/.has-test .venv/.has-autodiff
	$(BIN)/python -c "import jax, torch"
	$(PYTEST) -n 2 -q -rs --dist worksteal -m autodiff

# These mostly wait, each on a cluster of its own.
test-cluster: .venv/.has-test
	.ci/install-queues
	$(PYTEST) -n 5 -q -rs --dist load --maxschedchunk 1 tests/pipeline/cluster/real_queues

# Those that start another interpreter are left out, since it would not be emulated.
test-arm: .venv/.has-test
	.ci/test-arm tests/solver/kernel/test_kernel.py tests/solver/projection/test_users_steps.py -k "not other_vector_widths and not unlike_cpus and not no_cache"

test-docs: .venv/.has-test docs
	$(PYTEST) -q -m site

# mypy and pyright find the source through these links, and would pass on nothing if they were broken.
lint: .venv/.has-test .venv/.has-lint
	for name in conf pipeline solver; do test -f .typing/drapsweep/$$name/__init__.py || exit 1; done
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/pyright
	$(BIN)/lint-imports

# From scratch, so that every page's warnings count and the tutorial runs.
docs: .venv/.has-docs
	$(BIN)/python -m docs.generate docs/reference
	rm -rf build/docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --nitpicky --doctree-dir build/docs/.doctrees docs build/docs

# The notebook is saved with the outputs that the site has, so that it reads in the tree too.
tutorial: docs
	cp build/jupyter_execute/tutorial.ipynb docs/tutorial.ipynb

benchmarks: .venv/.has-peers
	$(BIN)/python -m benchmarks

# PyTorch depends on setuptools, and alone it would replace the older version that the tests need for prysm.
.venv/.has-autodiff: WITH = ,test

.venv/.has-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --prefer-binary --editable ".[$*$(WITH)]"
	touch $@
