PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CONSTRAINTS ?= constraints.txt

QUICK := simulator \
	likelihood/density/test_conditional.py likelihood/density/test_pointwise.py likelihood/sampling/test_kernel.py \
	sbi_pipeline/compression \
	validation/of_fits/test_model_check.py::test_each_kind_of_misfit_is_named \
	cepheid_sbi/reading cepheid_sbi/report cepheid_sbi/storage/test_storage.py

.PHONY: run test test-slow test-quick lint docs benchmarks

run: $(VENV)/installed
	$(BIN)/cepheid-sbi run $(DATA) --overwrite

test: $(VENV)/installed
	$(BIN)/pytest -n 2 -m "not slow"

test-slow: $(VENV)/installed
	$(BIN)/pytest -n 2 -m slow

test-quick: $(VENV)/installed
	$(BIN)/pytest -n 2 $(addprefix tests/,$(QUICK))

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/documenting
	PATH="$(abspath $(BIN)):$$PATH" sphinx-build --fail-on-warning --quiet docs build/site

benchmarks: $(VENV)/installed
	$(BIN)/python -m benchmarks

$(VENV)/installed: pyproject.toml $(CONSTRAINTS)
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint $(CONSTRAINTS) --editable ".[dev]"
	touch $@

$(VENV)/documenting: $(VENV)/installed
	$(BIN)/pip install --quiet --constraint $(CONSTRAINTS) --editable ".[docs]"
	touch $@
