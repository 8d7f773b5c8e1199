# Each target sets up what it needs in an environment of its own for each Python version.
PYTHON ?= python3
# LOWEST=1 installs the lowest versions that pyproject.toml allows, in an environment of their own.
VENV := .venv/$(if $(LOWEST),lowest-)$(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
BIN := $(VENV)/bin

.PHONY: demo test test-environment test-optimized test-slow examples soak lint docs bench install-check clean
.PRECIOUS: $(VENV)/.has-%

demo: $(VENV)/.has-core
	$(BIN)/python examples/demo.py

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -n 2 --dist loadfile

test-environment: $(VENV)/.has-test

test-optimized: $(VENV)/.has-test
	$(BIN)/python -m pytest -n 2 --dist loadfile --optimized $(ARGS)

test-slow: $(VENV)/.has-test
	$(BIN)/python -m pytest -n 2 -m slow

examples: $(VENV)/.has-test
	$(BIN)/python -m pytest -n 2 -m manual

soak: $(VENV)/.has-test
	$(BIN)/python -m pytest -m soak -s --optimized

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks $(ARGS)

install-check:
	PYTHON=$(PYTHON) bash .ci/install-check

clean:
	rm -rf .venv build site

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(if $(LOWEST),grep -oE '[a-z-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/',:) > $(VENV)/constraints.txt
	$(BIN)/python -m pip install --quiet --constraint $(VENV)/constraints.txt \
		--editable '.$(if $(filter core,$*),,[$*])'
	touch $@
