PYTHON ?= python3
BIN := .venv/bin
# The newest JAX needs a newer Python than the oldest that lpjax supports.
NEWEST_PYTHON ?= python3.13
OLDEST := jax==0.8.1 jaxlib==0.8.1 numpy==2.0.2 optax==0.2.6 scipy==1.13.1
PYTEST := -m pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal
BENCHMARKS ?= speed first_call scaling dependence overhead parallel networks control training cutest minimise means hessians generated checkers

# Most installed modules are never imported, so Python compiles each on first use instead of pip.
# It must keep the bytecode, because dozens of tests start a process.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-exhaustive test-releases test-versions test-oldest test-newest lint package bench fine-tuning simopt paper notebooks docs

demo: .venv/has-core
	$(BIN)/python benchmarks/demo.py

test: .venv/has-test
	$(BIN)/python $(PYTEST) -m "not optimised and not exhaustive"
	XLA_FLAGS= $(BIN)/python $(PYTEST) -m optimised

test-exhaustive: .venv/has-test
	$(BIN)/python $(PYTEST) -m "exhaustive and not optimised"

test-releases: .venv/has-test
	$(BIN)/python tests/released/differential.py $(OPTIONS)

test-versions: test-oldest test-newest

test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install --quiet --editable ".[test]" $(OLDEST)
	.venv-oldest/bin/python $(PYTEST)

test-newest:
	$(NEWEST_PYTHON) -m venv .venv-newest
	.venv-newest/bin/pip install --quiet --upgrade --upgrade-strategy eager --editable ".[test]"
	.venv-newest/bin/python $(PYTEST)

lint: .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

package: .venv/has-test
	bash .ci/package $(BIN)/python

bench: .venv/has-bench
	set -e; for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name; done

fine-tuning: .venv/has-fine-tuning
	$(BIN)/python -m benchmarks.large_step
	$(BIN)/python -m benchmarks.fine_tuning

# simoptlib pins NumPy, so it gets an environment of its own.
simopt:
	$(PYTHON) -m venv .venv-simopt
	.venv-simopt/bin/pip install --quiet --editable . simoptlib==1.2.4 cma
	.venv-simopt/bin/python -m benchmarks.simulation_optimisation

paper: .venv/has-paper
	$(BIN)/python -m benchmarks.paper
	$(BIN)/python -m benchmarks.figure
	$(BIN)/python -m benchmarks.step_figure

notebooks: .venv/has-test
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb

docs: .venv/has-core
	$(BIN)/python docs/build_api.py

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable ".$(if $(filter core,$*),,[$*])"
	touch $@
