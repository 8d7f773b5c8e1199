# Each target sets up what it needs in an environment of its own for each Python version.
PYTHON ?= python3
# LOWEST=1 installs the lowest versions that pyproject.toml allows, in an environment of their own.
VENV := .venv/$(if $(LOWEST),lowest-)$(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
BIN := $(VENV)/bin
# CUDA is 4 GB, and has an environment of its own. Compiling without a GPU needs Python 3.12.
DRIVER := $(shell nvidia-smi --query-gpu=driver_version --format=csv,noheader 2>/dev/null | grep -m1 -oE '^[0-9]+')
CUDA = cuda$(shell [ $(or $(DRIVER),580) -ge 580 ] && echo 13 || echo 12)
CUDA_PYTHON = $(shell for p in $(PYTHON) python3.14 python3.13 python3.12 \
	$${PYENV_ROOT:-$$HOME/.pyenv}/versions/3.1[2-9]*/bin/python; do \
	$$p -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null && echo $$p && break; done)

.PHONY: demo test test-environment test-optimized test-smoke test-slow test-gpu examples soak lint docs bench gpu-bench gpu-report cuda-environment install-check clean
.PRECIOUS: $(VENV)/.has-%

demo: $(VENV)/.has-all
	$(BIN)/python examples/demo.py

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -n 2 --dist loadfile $(ARGS)

test-environment: $(VENV)/.has-test

test-optimized: $(VENV)/.has-test
	$(BIN)/python -m pytest -n 2 --dist loadfile --optimized $(ARGS)

test-smoke: $(VENV)/.has-test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m smoke

test-slow: $(VENV)/.has-test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m slow

# The workers share the card, so none takes most of its memory at the start.
test-gpu: cuda-environment
	JAX_PLATFORMS=cuda,cpu XLA_PYTHON_CLIENT_PREALLOCATE=false .venv/$(CUDA)/bin/python -m pytest \
		-n auto --maxprocesses 8 --dist loadfile --kernels card -m 'not soak and not manual' $(ARGS)

examples: $(VENV)/.has-test
	$(BIN)/python -m pytest -n 2 --maxschedchunk 1 -m manual tests/test_reference.py tests/test_manual.py

soak: $(VENV)/.has-test
	$(BIN)/python -m pytest -m soak -s --optimized

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.has-bench
	JAX_PLATFORMS=cpu $(BIN)/python -m benchmarks $(ARGS)
	$(if $(DRIVER),$(if $(ARGS),,$(MAKE) gpu-bench))

gpu-bench: cuda-environment
	JAX_PLATFORMS=cuda,cpu .venv/$(CUDA)/bin/python -m benchmarks.gpu $(ARGS)

gpu-report: cuda-environment
	JAX_PLATFORMS=cpu .venv/$(CUDA)/bin/python -m benchmarks.gpu_report

cuda-environment:
	$(MAKE) .venv/$(CUDA)/.has-dev-$(CUDA) VENV=.venv/$(CUDA) PYTHON=$(or $(CUDA_PYTHON),$(PYTHON))

install-check:
	PYTHON=$(PYTHON) bash .ci/install-check

clean:
	rm -rf .venv build site

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(if $(LOWEST),grep -oE '[a-z-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/',:) > $(VENV)/constraints.txt
	$(BIN)/python -m pip install --quiet --constraint $(VENV)/constraints.txt \
		--editable '.[$*]'
	touch $@
