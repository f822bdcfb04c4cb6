PYTHON ?= python3
BIN := .venv/bin
STUDIES := $(basename $(notdir $(wildcard problems/*.toml)))
READERS := tests/spec tests/simulation/*attitude* \
	tests/plants/general/test_model_files.py tests/structures/test_components.py tests/formats
export OPENBLAS_NUM_THREADS ?= 1

.PHONY: demo test test-slow test-newest lint docs reports bench

demo: .venv/.product
	$(BIN)/ctrldesign run problems/wheel_failures.toml

test: .venv/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal -m "not slow"

test-slow: .venv/.peers .venv/.docs
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal -m slow

# In an environment of its own, which is made anew so that it cannot go stale.
test-newest:
	.ci/newest-environment build/newest
	build/newest/env/bin/pytest -q -n auto --maxprocesses 4 --dist worksteal $(READERS) \
		-k "not (slow and damaged_controller)"

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

reports: .venv/.product
	for study in $(STUDIES); do \
		if grep -q '^\[sweep' problems/$$study.toml; then verb=sweep; else verb=run; fi; \
		$(BIN)/ctrldesign $$verb problems/$$study.toml && \
		cp reports/$$study/report.pdf reports/$$study.pdf || exit 1; \
	done

bench: .venv/.peers
	$(BIN)/python -m benchmarks

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[dev,dask]"
	touch $@ .venv/.product

.venv/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[docs]"
	touch $@ .venv/.product

.venv/.peers: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[dev,dask,peers]"
	touch $@ .venv/.dev .venv/.product
