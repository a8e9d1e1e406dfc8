PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --constraint constraints.txt
LOWEST := .venv-lowest

# Files of tests run side by side, and threads of OpenBLAS that spin would take the cores from each other.
PYTEST_ENV := OPENBLAS_NUM_THREADS=1
SIDE_BY_SIDE ?= --numprocesses 2 --dist loadfile

# On Linux the plain torch brings gigabytes of CUDA, so without an NVIDIA GPU a CPU build is installed before it.
TORCH ?= $(shell [ "$$(uname)" = Linux ] && ! nvidia-smi -L 2>/dev/null | grep -q ^GPU && echo cpu || echo plain)
TORCH_CPU_INDEX ?= https://download.pytorch.org/whl/cpu
CPU_BUILD = --quiet --no-deps $(shell grep ^torch== constraints.txt)+cpu

# Takes a `pip install` command.
define choose_torch
@[ "$(TORCH)" != cpu ] || $(1) $(CPU_BUILD) 2>/dev/null || $(1) $(CPU_BUILD) --retries 1 --index-url $(TORCH_CPU_INDEX) \
	|| echo "No CPU build of torch could be had, so the plain one is installed, with CUDA" >&2
endef

# Or each process of each test would compile the sources again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test test-lowest lint clean

install: .venv/.installed .check/covimap/tools
	@$(BIN)/python -m covimap.launch.compiling || echo "The kernels could not be compiled; the first run will try" >&2

demo: install
	$(BIN)/covimap demo

test: lint
	$(PYTEST_ENV) $(BIN)/pytest $(SIDE_BY_SIDE)

# Each dependency but torch at its lower bound in pyproject.toml.
test-lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	grep -oE '"[a-z-]+>=[0-9.]+,' pyproject.toml | tr -d '",' | sed 's/>=/==/' | grep -v ^torch= > $(LOWEST)/bounds.txt
	grep ^torch== constraints.txt >> $(LOWEST)/bounds.txt
	$(call choose_torch,$(LOWEST)/bin/pip install --no-compile)
	$(LOWEST)/bin/pip install --quiet --no-compile --constraint $(LOWEST)/bounds.txt --editable '.[dev,dinov2,ray]'
	NUMBA_CACHE_DIR=$(abspath $(LOWEST))/kernels $(PYTEST_ENV) $(LOWEST)/bin/pytest $(SIDE_BY_SIDE)

lint: .venv/.developing .check/covimap/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd .check && ../$(BIN)/mypy --config-file ../pyproject.toml -p covimap
	cd .check && ../$(BIN)/lint-imports ../pyproject.toml

# mypy, import-linter and pyright do not follow the mapping of folders to packages, so they get a tree of links.
.check/covimap/tools: Makefile
	mkdir -p .check/covimap && ln -sfn ../../api/__init__.py .check/covimap/__init__.py
	for part in protocol nodes launch tools; do ln -sfn ../../$$part .check/covimap/$$part; done

clean:
	rm -rf .venv $(LOWEST) .check build *.egg-info

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(call choose_torch,$(PIP))
	$(PIP) --editable .
	touch $@

# The tests import little of torch and Ray, so compiling all of them would be wasted.
.venv/.developing: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(call choose_torch,$(PIP) --no-compile)
	$(PIP) --no-compile --editable '.[dev,dinov2,ray]'
	touch $@
