PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Rounding depends on the optimiser, so these tests compile exactly as users do.
NUMERICAL := tests/test_bound.py tests/test_passes.py tests/test_lp.py
# The tests that lean most on libraries.
OLDEST := $(patsubst %,tests/test_%.py,compat meshes scans formats damage stored classification intervals graph_files landmark_files) \
	tests/test_cli.py::test_saved_programs_give_the_same_result_and_a_damaged_one_is_rebuilt \
	tests/test_collection.py::test_a_cluster_that_loses_a_worker_gives_the_local_results
# The numerical core, which leans most on JAX.
NEWEST := $(patsubst %,tests/test_%.py,bound solve batch intervals) \
	"tests/test_saved_programs.py::test_a_proof_runs_twice_and_resumes[dnn-12]"

SLOW := $(patsubst %,tests/test_%.py,experiments collection docs browser specimens landmarks scans match \
	sparse combine gradients checkpoints devices saved_programs)

.PHONY: demo docs test test-slow test-oldest test-newest test-install lint

demo: $(VENV)/.with-shapes
	$(BIN)/jaxja demo --out jaxja-demo

test: $(VENV)/.with-test
	$(BIN)/python -m pytest -q -n 2 $(NUMERICAL)
	$(BIN)/python -m pytest -q -n 2 --dist loadfile --quick-compile $(NUMERICAL:%=--ignore=%) $(SLOW:%=--ignore=%)

test-slow: $(VENV)/.with-test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile --quick-compile $(SLOW)

# Every "name>=version" in pyproject.toml, held to that version.
test-oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	grep -oE '"[a-z0-9-]+(\[[a-z]+\])?>=[0-9.]+"' pyproject.toml \
		| sed -E 's/"//g; s/\[.*\]//; s/>=/==/' > $(VENV)-oldest/oldest.txt
	$(VENV)-oldest/bin/python -m pip install --quiet --constraint $(VENV)-oldest/oldest.txt ".[test]"
	$(VENV)-oldest/bin/python -m pytest -q -n 2 --dist loadfile --quick-compile $(OLDEST)

# The newest Python that conda-forge has, if micromamba is there, and the newest JAX for that.
test-newest:
	if command -v micromamba; then \
		micromamba create --yes --quiet --prefix $(abspath $(VENV))-newest -c conda-forge python pip; \
	else $(PYTHON) -m venv $(VENV)-newest; fi
	$(VENV)-newest/bin/python -m pip install --quiet . pytest pytest-xdist hypothesis mpmath chex
	$(VENV)-newest/bin/python -m pytest -q -n 2 --dist loadfile --quick-compile -k "not global_setting" $(NEWEST)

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
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
