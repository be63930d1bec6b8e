PYTHON ?= python3
BIN := .venv/bin
BENCHMARKS ?= speed scaling dependence parallel training cutest

.PHONY: demo test lint package bench paper notebooks docs

demo: .venv/has-core
	$(BIN)/python benchmarks/demo.py

test: .venv/has-test
	$(BIN)/pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal

lint: .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

package: .venv/has-test
	bash .ci/package $(BIN)/python

bench: .venv/has-bench
	set -e; for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name; done

paper: .venv/has-paper
	$(BIN)/python -m benchmarks.paper

notebooks: .venv/has-test
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb

docs: .venv/has-core
	$(BIN)/python docs/build_api.py

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	touch $@
