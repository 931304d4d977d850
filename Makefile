PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Python compiles the few modules that are used far sooner than pip compiles them all.
INSTALL := $(BIN)/python -m pip install -q --no-compile -e
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test thorough replicate newest lint docs site notebooks wheel bench install

demo: $(VENV)/.core
	$(BIN)/eqsolve demo

PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile --durations 10
# A few minutes' worth, with some tests of every part of the library.
EVERYDAY := $(wildcard tests/test_*.py) tests/systems tests/tables \
	$(filter-out %/test_batching.py,$(wildcard tests/runtime/test_*.py)) \
	$(patsubst %,tests/core/test_%.py,backends diagnose linear loops outside_option precision \
		solve sweeps theorems) \
	$(patsubst %,tests/demand/test_%.py,choice_sets estimators factored histories ids instruments \
		maps policies positions surplus) \
	$(patsubst %,tests/estimation/test_%.py,columns engine files fit inference reports saving \
		versions) \
	$(patsubst %,tests/matching/test_%.py,flows gravity identification labelled_arguments match \
		new_data outcomes scales_by_type) \
	$(patsubst %,tests/ordinary/test_%.py,formulas saved_tables)
test: $(VENV)/.test
	$(PYTEST) -m "not slow" $(EVERYDAY)

# All the other files, but for their slow tests.
thorough: $(VENV)/.test
	$(PYTEST) -m "not slow" $(addprefix --ignore=,$(EVERYDAY))

# The published values and the slow tests, under the compiler's settings that users get.
# FILES narrows it to some of them.
replicate: $(VENV)/.test
	EQSOLVE_TEST_OPTIMIZED=1 $(PYTEST) -m slow $(FILES)

# The core's tests on the newest JAX, in an environment of their own. That JAX needs a recent Python,
# which uv looks for on the PATH and among pyenv's versions, and downloads if there is none.
NEWEST_PYTHON ?= >=3.13
NEWEST := .venv-newest/bin/python
# About two minutes' worth, chosen to use each of JAX's unstable interfaces.
NEWEST_TESTS := $(addprefix tests/runtime/test_,native.py jax_releases.py cache.py \
		rewriting.py::test_no_logarithm_of_an_array_is_left \
		compiling.py::test_rules_that_differ_only_in_what_they_close_over) \
	$(addprefix tests/core/test_,solve.py::test_logit_closed_form_and_report \
		solve.py::test_a_changed_global_is_never_stale_and_does_not_recompile \
		solve.py::test_auto_falls_back_where_newton_cannot_move \
		solve.py::test_large_systems_go_matrix_free \
		'loops.py::test_hessians_through_a_loop_over_markets[map-inverted]' \
		'loops.py::test_hessians_through_a_loop_over_markets[map_markets-matched]')
newest: $(NEWEST)
	$(BIN)/uv pip install -q -U -p $(NEWEST) -e . pytest \
		|| $(BIN)/python -m pip --python $(NEWEST) install -q --no-compile -U jax -e . pytest
	@$(NEWEST) -c 'from importlib.metadata import version; print("JAX", version("jax"))'
	$(NEWEST) -m pytest -q -p no:cacheprovider --durations 5 -m "not slow" $(NEWEST_TESTS)

$(NEWEST): | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install -q uv
	PATH="$$PATH$$(printf ':%s' "$${PYENV_ROOT:-$$HOME/.pyenv}"/versions/*/bin)" \
		$(BIN)/uv venv -q --clear -p '$(NEWEST_PYTHON)' .venv-newest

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

# PART=gpu runs only the part for GPUs. Install JAX's CUDA libraries in $(VENV) first.
bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.run $(PART)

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
