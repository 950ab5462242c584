# Each target sets up what it needs. PYTHON must be 3.11 or newer.
PYTHON ?= python3
VENV ?= .venv
NEWEST ?= python3.13
INSTALL = $(@D)/bin/python -m uv pip install --quiet --compile-bytecode --python $(@D)/bin/python

.PHONY: install demo test test-newest test-slow test-plans test-spark test-adapters test-installs test-twins
.PHONY: lint docs experiments test-experiments peers constraints

install: $(VENV)/installed

demo: install
	$(VENV)/bin/tcnjax demo

test: install
	$(VENV)/bin/pytest -n 2 --dist loadfile --no-loadscope-reorder

# The newest supported Python, which gets the newest JAX.
test-newest:
	$(MAKE) test VENV=.venv-newest PYTHON=$(NEWEST)

test-installs: install
	$(VENV)/bin/pytest -n 2 --maxschedchunk 1 -rfEs -m installs tests/test_installing.py

test-slow: install
	$(VENV)/bin/pytest -n 2 -m "slow and not classical"

test-plans: install
	$(VENV)/bin/pytest -n 2 --maxschedchunk 1 -m plans tests/experiments

lint: install
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

docs: install
	$(VENV)/bin/sphinx-build -q -E -W docs build/docs

# The papers' baselines and the peers bring many packages, so each has an environment of its own.
experiments: .venv-experiments/installed
peers: .venv-peers/installed

test-experiments: experiments
	.venv-experiments/bin/pytest -n 2 -m "not plans and not twins" \
		tests/experiments tests/data
	.venv-experiments/bin/pytest -n 2 -m classical tests/methods

test-twins: .venv-twins/installed
	.venv-twins/bin/pytest -m twins tests/experiments/test_twins.py

test-spark: .venv-spark/installed
	.venv-spark/bin/pytest -m spark tests/tables

ADAPTERS = gluonts fev sktime
test-adapters: $(ADAPTERS:%=.venv-%/installed)
	set -e; for name in $(ADAPTERS); do .venv-$$name/bin/pytest -n 2 tests/adapters/test_$$name.py; done

constraints: install
	$(VENV)/bin/python -m uv pip compile --quiet --universal --python-version 3.11 --no-header \
		--no-annotate --upgrade --extra chronos --extra demo --group dev pyproject.toml -o constraints.txt

$(VENV)/installed: pyproject.toml constraints.txt | $(VENV)/bin/uv
	$(INSTALL) -c constraints.txt -e ".[chronos,demo]" --group dev
	touch $@

.venv-experiments/installed: pyproject.toml | .venv-experiments/bin/uv
	$(INSTALL) -e ".[chronos,classical,demo]" --group dev --group experiments
	touch $@

.venv-twins/installed: pyproject.toml constraints.txt | .venv-twins/bin/uv
	$(INSTALL) -c constraints.txt -e ".[chronos]" beartype hypothesis pytest torch==2.13.0
	touch $@

.venv-spark/installed: pyproject.toml constraints.txt | .venv-spark/bin/uv
	$(INSTALL) -c constraints.txt -e ".[chronos,spark]" beartype hypothesis pytest
	touch $@

$(ADAPTERS:%=.venv-%/installed): .venv-%/installed: pyproject.toml | .venv-%/bin/uv
	$(INSTALL) -e ".[$*]" beartype hypothesis pytest pytest-xdist safetensors
	touch $@

.venv-peers/installed: pyproject.toml | .venv-peers/bin/uv
	$(@D)/bin/pip install --quiet torch==2.13.0
	$(INSTALL) --group peers
	touch $@

.PRECIOUS: %/bin/uv
%/bin/uv:
	$(PYTHON) -m venv $*
	$*/bin/python -m pip install --quiet --disable-pip-version-check uv
