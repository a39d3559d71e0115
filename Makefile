PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The GPU compiler is reached through an experimental part of JAX, so its version is fixed.
GPU_JAX ?= 0.10.2
GPU_VENV ?= .venv-gpu-$(GPU_JAX)
PLATFORM := $(shell uname -s)-$(shell uname -m)

.PHONY: demo test test-slow test-gpu lint bench api notebooks

demo: $(VENV)/.sklearn
	$(BIN)/python -m jaxprox

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

test-slow: $(VENV)/.test
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m pytest -q -n 2 -m slow

ifneq ($(filter $(PLATFORM),Linux-x86_64 Linux-aarch64),)
test-gpu: $(GPU_VENV)/.installed
	$(GPU_VENV)/bin/python -m tests.gpu.check
else
test-gpu:
	@echo "NOT CHECKED: JAX's CUDA plugin needs Linux on x86-64 or ARM64, and this is $(PLATFORM)."
endif

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# adelie's own pins would downgrade NumPy, so the `bench` extra lists what it needs.
bench: $(VENV)/.bench
	$(BIN)/python -m pip install -q --no-deps adelie
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.batches
	$(BIN)/python -m benchmarks.cliffs
	$(BIN)/python -m benchmarks.constrained.signals
	$(BIN)/python -m benchmarks.constrained.qp_batches
	$(BIN)/python -m benchmarks.constrained.sparse_programs
	$(BIN)/python -m benchmarks.complex_lasso
	$(BIN)/python -m benchmarks.nearest_correlation
	$(BIN)/python -m benchmarks.error_bars

api: $(VENV)/.test
	$(BIN)/python docs/build_api.py build/api

notebooks: $(VENV)/.test
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python docs/run_notebooks.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.sklearn $(VENV)/.test $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@

# The plugin takes 1 GB and looks for a GPU in every process, so it has an environment of its own.
$(GPU_VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/python -m pip install -q -e . "jax[cuda12-local]==$(GPU_JAX)" nvidia-cuda-nvcc-cu12 \
		|| { echo "NOT CHECKED: JAX's CUDA plugin $(GPU_JAX) could not be installed here."; exit 1; }
	touch $@
