# Needs only Python 3.11+ and make. Everything goes into $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
# MPI launchers and the tests' own subprocesses must come from the same environment.
export PATH := $(BIN):$(PATH)
# `test` repeats these folders on 2 and 3 ranks, and `test-slow` the other collective tests.
SPLIT_FIRST := tests/correlation tests/parallel
COLLECTIVE := $(BIN)/pytest -q --with-mpi -m 'collective and not slow'

.PHONY: install demo test test-slow lint benchmark figures clean

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[mpich,pyscf,test,lint]'
	touch $@

demo: install
	$(BIN)/mpiexec -n 2 $(BIN)/brpa run jobs/h62.xyz --model hydrogen --method brpa

test: install
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile -m 'not slow'
	$(BIN)/mpiexec -n 2 $(COLLECTIVE) $(SPLIT_FIRST)
	$(BIN)/mpiexec -n 3 $(COLLECTIVE) $(SPLIT_FIRST)

test-slow: install
	$(BIN)/mpiexec -n 2 $(COLLECTIVE) $(SPLIT_FIRST:%=--ignore=%)
	$(BIN)/mpiexec -n 3 $(COLLECTIVE) $(SPLIT_FIRST:%=--ignore=%)
	$(BIN)/pytest -q -m slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: install
	$(BIN)/python -m tools.benchmarks.benchmark

figures: install
	$(BIN)/python -m tools.paper.figures

clean:
	rm -rf $(VENV) build dist *.egg-info
