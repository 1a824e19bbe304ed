PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The oldest and the newest Python that Ray supports: names or paths, each with another file name.
PYTHONS ?= python3.10 python3.14
OTHER_VENVS := $(addprefix .venv-,$(notdir $(PYTHONS)))
TEST_OTHERS := $(addprefix test-on-,$(notdir $(PYTHONS)))

# Each Ray worker would otherwise compile all that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install install-others demo test test-slow test-marked $(TEST_OTHERS) lint docs lock

install: $(VENV)/.installed

# pip compiles bytecode as it installs, which takes Ray's start from 10 s to 3 s.
$(VENV)/.installed: pyproject.toml requirements.lock
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-deps -r requirements.lock
	$(BIN)/python -m pip install --quiet --no-deps --no-build-isolation -e .
	$(BIN)/python -m compileall -q subsim_ray
	touch $@

install-others: $(addsuffix /.installed,$(OTHER_VENVS))

# Their few tests import little of what is installed, so only that is compiled, when first used.
.venv-%/.installed: pyproject.toml requirements.lock
	$(firstword $(filter $* %/$*,$(PYTHONS))) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --no-deps --no-compile -r requirements.lock
	$(@D)/bin/python -m pip install --quiet --no-deps --no-build-isolation -e .
	touch $@

demo: install
	$(BIN)/subsim-ray run examples/influenza/study.toml --run-dir runs/demo
	$(BIN)/subsim-ray report runs/demo

# A third process uses the time that the tests of clusters spend waiting.
test: install
	$(BIN)/python -m pytest -q -m "not slow" -n 3 --dist loadfile --no-loadscope-reorder

# With -j, its parts run side by side.
test-slow: test-marked $(TEST_OTHERS)

test-marked: install
	$(BIN)/python -m pytest -q -m slow --timeout 900 -n 3 --dist loadfile --no-loadscope-reorder

# The check of changed code looks inside functions, which differ from one Python to the next.
$(TEST_OTHERS): test-on-%: .venv-%/.installed
	.venv-$*/bin/python -m pytest -q tests/identity "tests/test_docs.py::test_python_runs[README.md]"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Needs Python 3.11 or later. Any warning fails the build.
docs: install
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --doctree-dir .sphinx_cache docs site

# Needs uv. Versions only, so that the file works with any package index.
lock:
	uv pip compile --quiet --universal --python-version 3.10 --fork-strategy requires-python --no-header --no-annotate \
		--extra all --group dev pyproject.toml -o requirements.lock
