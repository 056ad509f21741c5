# Each target makes the virtual environment that it needs; only Python 3.11+ is assumed.
PYTHON ?= python3
VENV ?= .venv
SEED ?= 0
BIN := $(VENV)/bin

.PHONY: demo test test-long test-notebooks test-sherpa test-statistical test-oldest lint docs notebooks pictures bench validate api clean

demo: $(VENV)/.core
	$(BIN)/slatscope run galactic-center --out results/galactic-center --overwrite

test: $(VENV)/.dev
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile -m 'not long'

# The manual's examples, and whole studies and calibrations, which take many seconds each.
test-long: $(VENV)/.dev
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4 -m long

test-notebooks: $(VENV)/.dev
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4 tests/notebooks

# Sherpa uses the spectra and the responses that are written. Without it, `make test` skips those tests.
test-sherpa: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet --editable '.[test-sherpa]'
	$(BIN)/python -c 'import sherpa.astro.ui'
	$(BIN)/pytest tests/reconstruction/products/test_spectra.py tests/telescope_sim/missions/test_responses.py

# The reconstruction's promises over many seeds. The trials of these files share the cores among
# themselves, and the other files run side by side.
POOLED = $(addprefix tests/statistical/test_,corruptions.py hard_scenes.py validation.py)
test-statistical: export SLATSCOPE_TEST_SEED = $(SEED)
test-statistical: $(VENV)/.dev
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile tests/statistical $(POOLED:%=--ignore=%)
	$(BIN)/pytest $(POOLED)

# The tests again, with the oldest version of each dependency that pyproject.toml allows.
# Those call deprecated parts of one another.
test-oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	sed -n '/^dependencies/,/^notebooks/p' pyproject.toml | grep -o '"[^"]*>=[^"]*"' \
		| sed 's/"//g; s/\[.*\]//; s/>=/==/' > $(VENV)-oldest/constraints.txt
	PIP_CONSTRAINT=$(abspath $(VENV)-oldest/constraints.txt) \
		PYTEST_ADDOPTS="$$PYTEST_ADDOPTS -W ignore::DeprecationWarning" $(MAKE) test VENV=$(VENV)-oldest

lint: $(VENV)/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a site, in build/site. Any warning is an error.
docs: $(VENV)/.dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/site

# Run the notebooks again, and store their outputs.
notebooks: $(VENV)/.dev
	$(BIN)/python -m tools.notebooks

# Draw the manual's pictures again.
pictures: $(VENV)/.dev
	$(BIN)/python -m tools.pictures

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks

validate: $(VENV)/.core
	$(BIN)/slatscope validate --overwrite

api: $(VENV)/.dev
	$(BIN)/python -m tests.test_public_api

clean:
	rm -rf $(VENV) $(VENV)-oldest build dist *.egg-info

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "slatscope needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	@touch $@
