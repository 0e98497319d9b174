PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test lint

run: $(VENV)/installed
	$(BIN)/ensf-lr -m experiment=nl96 ensemble.size=1000 filter=ensf_lr,enkf,serial_ensf_lr 'seed=range(5)'

test: $(VENV)/installed
	$(BIN)/pytest -q -n auto --maxprocesses 4

lint: $(VENV)/installed
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

$(VENV)/installed: setup.cfg constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -c constraints.txt -e '.[dev]'
	touch $@
