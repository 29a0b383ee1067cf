PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint benchmarks-quick notebooks

$(VENV)/core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/dev: $(VENV)/core
	$(BIN)/python -m pip install --quiet -e '.[dev]'
	touch $@

demo: $(VENV)/core
	$(BIN)/python -m examples.eight_schools

test: $(VENV)/dev
	$(BIN)/python -m pytest -n auto --maxprocesses 8 --dist loadfile $(TESTS)

test-slow: $(VENV)/dev
	$(BIN)/python -m pytest -n auto --maxprocesses 8 -m slow $(TESTS)

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks-quick: $(VENV)/dev
	$(BIN)/python -m benchmarks

# Runs the notebooks and stores their output in them.
notebooks: $(VENV)/dev
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace --timeout 900 \
		--NotebookClient.record_timing=False notebooks/*.ipynb
