PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-slow test-floors drills lint install

run: install
	$(BIN)/gridmaser run jobs/quickstart.toml -o quickstart.zarr
	$(BIN)/gridmaser plot quickstart.zarr polarization --sel rays=1 -o quickstart.png

test: install
	$(BIN)/pytest --numprocesses 2 --dist worksteal tests/quick

# Much of the cluster tests' time is waiting, so there are more processes than cores.
test-slow: install
	$(BIN)/pytest --numprocesses 4 --dist loadgroup tests/cluster tests/slow

# With those slow tests that lean most on the libraries.
test-floors: .venv-floors/installed
	.venv-floors/bin/pytest --numprocesses 2 --dist worksteal tests/quick tests/slow/test_sharing.py \
		tests/slow/test_store_safety.py tests/slow/test_plots.py \
		tests/slow/test_docs.py::test_the_public_docstrings_have_examples_that_run

drills: install
	$(BIN)/pytest --numprocesses 4 -m drill tests/cluster

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

# The lowest versions that pyproject.toml allows.
.venv-floors/installed: pyproject.toml
	$(PYTHON) -m venv .venv-floors
	$(PYTHON) .ci/floors.py > .venv-floors/pins.txt
	.venv-floors/bin/python -m pip install --quiet --requirement .venv-floors/pins.txt --editable . \
		hypothesis pytest pytest-timeout pytest-xdist
	touch $@
