PYTHON ?= python3
BIN := .venv/bin
# Activated, as tests and examples run `python` and `ray`.
export PATH := $(CURDIR)/$(BIN):$(PATH)
export MLFLOW_DISABLE_TELEMETRY ?= true

.PHONY: install install-oldest demo lint test test-slow test-cluster bench-install

install: .venv/installed

# Torch goes first and alone, so that pip takes a local CPU build where it is offered one.
.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check torch==2.13.0
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable '.[dev]'
	touch $@

install-oldest: .venv/oldest/installed

# The oldest Ray and MLflow that pyproject.toml allows. Whatever suits them in .venv, such as torch, is shared.
.venv/oldest/installed: SITE := -c 'import sysconfig; print(sysconfig.get_path("purelib"))'
.venv/oldest/installed: .venv/installed
	$(BIN)/python -m venv --clear --without-pip $(@D)
	echo "import site; site.addsitedir('$$($(BIN)/python $(SITE))')" >"$$($(@D)/bin/python $(SITE))/shared.pth"
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --no-warn-conflicts 'ray[default,client]' \
		$$(sed -nE 's/^ *"(mlflow|ray)>=([0-9.]+),.*/\1==\2/p' pyproject.toml)
	touch $@

demo: install
	$(BIN)/mfbo-ray run thermal-fin

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# One process has the tests that need Ray, and another the mathematics.
test: lint
	$(BIN)/pytest -q --numprocesses 2 --dist loadgroup -m 'not slow'

# Campaigns whose processes are killed, every surrogate on Ray, and the longer campaigns and examples.
test-slow: install
	$(BIN)/pytest -q -m slow

# Needs root, and the system packages that .ci/run installs.
test-cluster: install install-oldest
	$(BIN)/pytest -q tests/cluster

bench-install: install
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable '.[bench]'
