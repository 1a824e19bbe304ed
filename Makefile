PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: install demo test lint docs lock

install: $(VENV)/.installed

# pip compiles bytecode as it installs, which takes Ray's start from 10 s to 3 s.
$(VENV)/.installed: pyproject.toml requirements.lock
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-deps -r requirements.lock
	$(BIN)/python -m pip install --quiet --no-deps --no-build-isolation -e .
	$(BIN)/python -m compileall -q subsim_ray
	touch $@

demo: install
	$(BIN)/subsim-ray run examples/influenza/study.toml --run-dir runs/demo
	$(BIN)/subsim-ray report runs/demo

# A third process uses the time that the tests of clusters spend waiting.
test: install
	$(BIN)/python -m pytest -q -n 3 --dist loadfile --no-loadscope-reorder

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
