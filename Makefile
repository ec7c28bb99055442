PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist worksteal
TESTS ?=
PIP_OPTIONS ?=
# Packages are installed uncompiled, so without bytecode every process would compile them again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test test-long test-longest test-slurm lint

demo: $(VENV)/.package
	$(BIN)/python examples/lynx_hare.py
	$(BIN)/python examples/influenza.py

# Any broken link or cross-reference is an error. Open output/site/index.html.
docs: $(VENV)/.dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs output/site

test: $(VENV)/.test
	$(PYTEST) -m 'not long' $(TESTS)

test-long: $(VENV)/.test
	$(PYTEST) -m 'long and not longest' $(TESTS)

# CI has no time for these. Run them after any change to the learner.
test-longest: $(VENV)/.test
	$(PYTEST) -m 'longest and not slurm' $(TESTS)

# Starts and stops a one-node cluster of its own. It needs Debian's slurm-wlm.
test-slurm: $(VENV)/.test
	$(BIN)/python -m pytest -q -m slurm tests/cluster

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit("glabcjax needs Python 3.11 or newer: set PYTHON" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

# Python compiles what it imports. Compiling all the rest would be half the time of installing.
$(VENV)/.package $(VENV)/.test $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile $(PIP_OPTIONS) --editable '.$(if $(filter package,$*),,[$*])'
	touch $@
