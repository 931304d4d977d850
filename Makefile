PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Python compiles the few modules that are used far sooner than pip compiles them all.
INSTALL := $(BIN)/python -m pip install -q --no-compile -e
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test replicate lint docs site notebooks wheel bench install

demo: $(VENV)/.core
	$(BIN)/eqsolve demo

PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile --durations 10
test: $(VENV)/.test
	$(PYTEST) -m "not slow"

# The published values and the slow tests, under the compiler's settings that users get.
# FILES narrows it to some of them.
replicate: $(VENV)/.test
	EQSOLVE_TEST_OPTIMIZED=1 $(PYTEST) -m slow $(FILES)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs the notebooks and every snippet of the manual, and checks the output that the pages show.
docs: site
	$(BIN)/python tools/run_docs.py

# Builds the manual in site/. `.venv/bin/mkdocs serve` shows it, with its search.
site: $(VENV)/.notebooks
	$(BIN)/mkdocs build --strict

# Rewrites the outputs and the plots of the notebooks and the pages.
notebooks: $(VENV)/.notebooks
	$(BIN)/python tools/run_docs.py --write

wheel: $(VENV)/.core
	sh tools/check_install.sh $(BIN)/python

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.run

# One installation for all the checks. uv is far quicker, but knows nothing of pip's settings.
CHECKS := '.[test,lint,notebooks]'
install: $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install -q uv && $(BIN)/uv pip install -q -p $(BIN)/python -e $(CHECKS) \
		|| $(INSTALL) $(CHECKS)
	@touch $(VENV)/.core $(VENV)/.test $(VENV)/.lint $(VENV)/.notebooks

$(VENV)/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(VENV)/pyvenv.cfg
	$(INSTALL) .
	@touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.notebooks $(VENV)/.bench: $(VENV)/.%: $(VENV)/.core
	$(INSTALL) '.[$*]'
	@touch $@
