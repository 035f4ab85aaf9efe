PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LEAST_PYTHON ?= python3.11
LEAST := .venv-least
NOTEBOOKS := $(patsubst %,build/notebooks/%.ipynb,first_steps your_own_model calibration tsunami)

.PHONY: demo docs test test-slow test-long test-cluster test-least truth lint bench

demo: $(VENV)/.has-all
	$(BIN)/mlmc-dask run poisson

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

test-slow: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n 2 -m slow

test-long: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -m long

test-cluster: $(VENV)/.has-test-cluster
	scripts/test-cluster.sh

truth: $(VENV)/.has-test
	PYTHONPATH=$(if $(PYTHONPATH),$(PYTHONPATH):)tests $(BIN)/python -P -m truth $(ARGS)

# The README's example and the store's tests, on the oldest versions that pyproject.toml allows.
test-least: $(LEAST)/constraints.txt
	$(LEAST)/bin/python -m pytest -q -n 2 -k 'not arviz' tests/store tests/test_manual.py

lint: $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-docs $(NOTEBOOKS)
	rm -rf build/pages build/site
	mkdir -p build/pages
	cp -R docs examples CITATION.cff CONTRIBUTING.md LICENSE build/pages
	cp README.md build/pages/index.md
	cp $(NOTEBOOKS) build/pages/examples
	$(BIN)/sphinx-build -q --fail-on-warning -c docs -d build/pages/.doctrees build/pages build/site
	@echo "Open build/site/index.html"

# A notebook's test leaves it here with its outputs, so after `make test-slow` none runs again.
build/notebooks/%.ipynb: examples/%.ipynb | $(VENV)/.has-docs
	$(BIN)/python -m pytest -q -m slow tests/test_notebooks.py -k $*

bench: $(VENV)/.has-bench
	$(BIN)/python benchmarks/update_docs.py $(ONLY)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: try make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

$(LEAST)/constraints.txt: pyproject.toml scripts/least_versions.py
	$(LEAST_PYTHON) -m venv --clear $(LEAST)
	$(LEAST)/bin/python scripts/least_versions.py > $@.new
	$(LEAST)/bin/pip install --quiet --no-compile --constraint $@.new --editable . \
		hypothesis pytest pytest-timeout pytest-xdist
	mv $@.new $@
