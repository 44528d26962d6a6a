PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BENCHMARKS := real suite families studies quadrimodal choice_of_k calibration.check noise p_values \
	newton lennard_jones speed cold_start scale growth embeddings updates maps accelerators reader files \
	pseudo_labels

# Installing compiles no bytecode, so without its cache every subprocess would compile JAX again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint versions calibration benchmarks

demo: $(VENV)/installed
	$(BIN)/jmcm demo

# The tests of one file share much compiled code, so one worker takes them all. The
# docstrings' short examples come last, and so the workers end together.
test: $(VENV)/installed-dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

versions:
	bash .ci/versions

calibration: $(VENV)/installed-dev
	$(BIN)/python -m benchmarks.calibration

benchmarks: $(VENV)/installed-peers
	status=0; for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name || status=1; done; exit $$status

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q --no-compile -e .
	touch $@

# uv is several times as quick, but does not read pip's settings.
$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q uv
	$(BIN)/uv pip install -q --python $(BIN)/python -e '.[$*]' \
		|| $(BIN)/pip install -q --no-compile -e '.[$*]'
	touch $@
