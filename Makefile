PYTHON ?= python3
VENV ?= .venv
TORCH_VENV ?= .venv-torch
LOWEST_VENV ?= .venv-lowest
BIN = $(VENV)/bin

.PHONY: demo install test test-slow test-torch test-lowest lint typecheck docs notebooks clean

demo: install  ## Simulate the BLER curves of the README into results/demo
	$(BIN)/chanest run demo --workers 2 --out results/demo

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[tf,dev]"
	touch $@

$(TORCH_VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(TORCH_VENV)
	$(TORCH_VENV)/bin/pip install --quiet $(TORCH) --editable ".[torch,test]"
	touch $@

test: install  ## The quick tests
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m "not slow"

test-slow: install  ## Notebooks, installs, clusters and the longer reproductions
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m slow

test-torch: $(TORCH_VENV)/.installed  ## The tests that need Sionna, on its PyTorch generation
	$(TORCH_VENV)/bin/pytest --numprocesses 2 --dist loadfile -m "sionna and not slow"

# The environment is made anew each time, so that nothing later than the bounds stays in it.
test-lowest:  ## The quick tests that need no Sionna, at the lowest versions in pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST_VENV)
	$(PYTHON) tests/project/lowest_versions.py > $(LOWEST_VENV)/lowest.txt
	$(LOWEST_VENV)/bin/pip install --quiet --requirement $(LOWEST_VENV)/lowest.txt --editable ".[test]"
	$(LOWEST_VENV)/bin/pytest --numprocesses 2 --dist loadfile -m "not slow and not sionna"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy cannot follow the mapping of the five folders onto one package, so it reads an installed copy.
typecheck: install
	rm -rf build/lib build/typing
	$(BIN)/pip install --quiet --no-deps --target build/typing .
	cd build/typing && $(abspath $(BIN))/mypy --config-file $(CURDIR)/pyproject.toml chanest

docs: install  ## Build the manual as a site, in build/docs/index.html
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs

notebooks: install  ## Run the notebooks at full size, and store their outputs
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb

clean:
	rm -rf build dist $(VENV) $(TORCH_VENV) $(LOWEST_VENV)
