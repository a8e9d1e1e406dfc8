PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --constraint constraints.txt

# Or each process of each test would compile the sources again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test lint clean

install: .venv/.installed .check/covimap/tools

demo: install
	$(BIN)/covimap demo

test: lint
	$(BIN)/pytest

lint: .venv/.developing .check/covimap/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd .check && ../$(BIN)/mypy --config-file ../pyproject.toml -p covimap
	cd .check && ../$(BIN)/lint-imports ../pyproject.toml

# mypy, import-linter and pyright do not follow the mapping of folders to packages, so they get a tree of links.
.check/covimap/tools:
	mkdir -p .check/covimap && touch .check/covimap/__init__.py
	for part in protocol nodes launch tools; do ln -sfn ../../$$part .check/covimap/$$part; done

clean:
	rm -rf .venv .check build *.egg-info

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) --editable .
	touch $@

# The tests import little of torch and Ray, so compiling all of them would be wasted.
.venv/.developing: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) --no-compile --editable '.[dev,ray]'
	touch $@
