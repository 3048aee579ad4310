PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
# Each process takes a stretch of neighbouring tests, which share their fixtures.
PYTEST := $(BIN)/pytest -q --numprocesses 2 --dist worksteal
DEMO := runs/demo-$(shell date +%Y%m%d-%H%M%S)

.PHONY: install demo test test-slow lint

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $(PIP_FLAGS) --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: $(INSTALLED)
	$(BIN)/opf-ray train case30 --out $(DEMO)
	$(BIN)/opf-ray solve $(DEMO) examples/case30_day.csv --out $(DEMO)/day.csv
	$(BIN)/opf-ray evaluate $(DEMO) --samples 200

test: $(INSTALLED)
	$(PYTEST)

test-slow: $(INSTALLED)
	$(PYTEST) -m slow

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
