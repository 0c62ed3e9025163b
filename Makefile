PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# pyproject.toml explains the markers that pick the tests.
PYTEST := -m pytest -q -n 2 --dist worksteal

.PHONY: demo docs test test-slow test-oldest test-newest test-install lint

demo: $(VENV)/.with-shapes
	$(BIN)/jaxja demo --out jaxja-demo

test: $(VENV)/.with-test
	$(BIN)/python $(PYTEST) --quick-compile -m quick

test-slow: $(VENV)/.with-test
	$(BIN)/python $(PYTEST) -m numerical
	$(BIN)/python $(PYTEST) --quick-compile -m "not quick and not numerical"

# Every "name>=version" in pyproject.toml, held to that version.
test-oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	grep -oE '"[a-z0-9-]+(\[[a-z]+\])?>=[0-9.]+"' pyproject.toml \
		| sed -E 's/"//g; s/\[.*\]//; s/>=/==/' > $(VENV)-oldest/oldest.txt
	$(VENV)-oldest/bin/python -m pip install --quiet --constraint $(VENV)-oldest/oldest.txt ".[test]"
	$(VENV)-oldest/bin/python $(PYTEST) --quick-compile -m oldest

# The newest Python that conda-forge has, if micromamba is there, and the newest JAX for that.
test-newest:
	if command -v micromamba; then \
		micromamba create --yes --quiet --prefix $(abspath $(VENV))-newest -c conda-forge python pip; \
	else $(PYTHON) -m venv $(VENV)-newest; fi
	$(VENV)-newest/bin/python -m pip install --quiet . pytest pytest-xdist hypothesis mpmath chex
	$(VENV)-newest/bin/python $(PYTEST) --quick-compile -k "not global_setting" -m newest \
		$$(grep -rl --include="*.py" mark.newest tests)

test-install:
	PYTHON=$(PYTHON) bash tests/install.sh

docs: $(VENV)/.with-docs
	$(BIN)/mkdocs build --strict

lint: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	@echo 'Installing jaxja with its $* extra into $(VENV)'
	@(while sleep 7 && kill -0 $$$$ 2> /dev/null; do echo "  still installing"; done) & \
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
