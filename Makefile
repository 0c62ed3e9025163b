PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Rounding depends on the optimiser, so these tests compile exactly as users do.
NUMERICAL := tests/test_bound.py tests/test_passes.py tests/test_lp.py

.PHONY: demo test lint

demo: $(VENV)/.with-shapes
	$(BIN)/jaxja demo --out jaxja-demo

test: $(VENV)/.with-test
	$(BIN)/python -m pytest -q -n 2 $(NUMERICAL)
	$(BIN)/python -m pytest -q -n 2 --dist loadfile --quick-compile $(NUMERICAL:%=--ignore=%)

lint: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
