PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test lint docs gpu

run: $(VENV)/installed
	$(BIN)/ensf-lr -m experiment=nl96 ensemble.size=1000 filter=ensf_lr,enkf,serial_ensf_lr 'seed=range(5)'

# Many tests start the command, which must not compile the package anew each time.
test: $(VENV)/installed
	$(BIN)/python -m compileall -q ensf_lr
	$(BIN)/pytest -q -n auto --maxprocesses 4

lint: $(VENV)/installed
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

# The tutorial is run as it is built, and calls ensf-lr.
docs: $(VENV)/installed
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build --strict

# For a machine with a GPU: the tests that skip without one, and then the benchmarks on it.
gpu: $(VENV)/installed
	$(BIN)/python -c "import sys, torch; torch.cuda.is_available() or sys.exit('torch finds no GPU')"
	$(BIN)/pytest -q -m cuda
	$(BIN)/python -m experiments.benchmarks

$(VENV)/installed: setup.cfg constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -c constraints.txt -e '.[dev]'
	touch $@
