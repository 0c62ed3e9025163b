PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Rounding depends on the optimiser, so these tests compile exactly as users do.
NUMERICAL := tests/test_bound.py tests/test_passes.py tests/test_lp.py
# The tests that lean most on libraries.
OLDEST := $(patsubst %,tests/test_%.py,compat meshes volumes scans formats damage stored classification intervals graph_files landmark_files) \
	tests/test_cli.py::test_saved_programs_give_the_same_result_and_a_damaged_one_is_rebuilt \
	tests/test_collection.py::test_a_cluster_that_loses_a_worker_gives_the_local_results
# The numerical core, which leans most on JAX.
NEWEST := $(patsubst %,tests/test_%.py,bound solve batch intervals) \
	tests/test_ordinary_calls.py::test_a_loss_gives_under_jit_what_its_operations_give_one_by_one \
	tests/test_ordinary_calls.py::test_a_result_without_a_derivative_says_so \
	"tests/test_saved_programs.py::test_a_proof_runs_twice_and_resumes[dnn-12]" \
	"tests/test_transformations.py::test_shard_map_and_sharded_inputs[solve_lp]"

# What `make test` runs: every part of the library, with little compiling. `test-slow` has the rest.
QUICK := jaxja/ $(patsubst %,tests/test_%.py,tables formats graph_files landmark_files meshes volumes damage \
	classification released layers runtime interface projection compat scipy_suite solve constraints batch) \
	tests/test_gradients.py::test_the_gradient_of_the_lp_value_matches_differences_of_highs \
	tests/test_gradients.py::test_soft_matching_is_doubly_stochastic_and_its_gradient_matches_differences \
	tests/test_match.py::test_the_command_prints_json_and_writes_its_files \
	tests/test_sparse.py::test_a_dd_file_past_the_stored_size_is_solved \
	tests/test_sparse.py::test_the_gradient_of_a_tight_bound_marks_the_records_that_are_paid \
	tests/test_soundness.py::test_trees_of_seven_points_are_sound
PYTEST := -m pytest -q -n 2 --dist worksteal

.PHONY: demo docs test test-slow test-oldest test-newest test-install lint

demo: $(VENV)/.with-shapes
	$(BIN)/jaxja demo --out jaxja-demo

test: $(VENV)/.with-test
	$(BIN)/python $(PYTEST) --quick-compile $(QUICK)

test-slow: $(VENV)/.with-test
	$(BIN)/python $(PYTEST) $(NUMERICAL)
	$(BIN)/python $(PYTEST) --quick-compile $(NUMERICAL:%=--ignore=%) $(QUICK:%=--deselect=%)

# Every "name>=version" in pyproject.toml, held to that version.
test-oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	grep -oE '"[a-z0-9-]+(\[[a-z]+\])?>=[0-9.]+"' pyproject.toml \
		| sed -E 's/"//g; s/\[.*\]//; s/>=/==/' > $(VENV)-oldest/oldest.txt
	$(VENV)-oldest/bin/python -m pip install --quiet --constraint $(VENV)-oldest/oldest.txt ".[test]"
	$(VENV)-oldest/bin/python $(PYTEST) --quick-compile $(OLDEST)

# The newest Python that conda-forge has, if micromamba is there, and the newest JAX for that.
test-newest:
	if command -v micromamba; then \
		micromamba create --yes --quiet --prefix $(abspath $(VENV))-newest -c conda-forge python pip; \
	else $(PYTHON) -m venv $(VENV)-newest; fi
	$(VENV)-newest/bin/python -m pip install --quiet . pytest pytest-xdist hypothesis mpmath chex
	$(VENV)-newest/bin/python $(PYTEST) --quick-compile -k "not global_setting" $(NEWEST)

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
