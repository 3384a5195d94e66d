PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist worksteal

.PHONY: demo test test-all test-jax lint docs bench bench-peers test-packages test-sb3 test-install

demo: .venv/.installed
	$(BIN)/olta demo

# Many tests start a Python, which would compile the source anew wherever bytecode is not written.
test: .venv/.extra-test
	$(BIN)/python -m compileall -q olta_gym
	$(PYTEST) -m 'not (slow or heavy or sb3 or install)'

test-all: .venv/.extra-test-all
	$(BIN)/python -m compileall -q olta_gym
	$(PYTEST)

# In processes of their own, since JAX forbids a later fork. gymnax's bounds would bring in an older Gymnasium.
test-jax: .venv/.extra-test-all
	$(BIN)/pip install --quiet --no-deps gymnax==1.1.0
	$(PYTEST) tests/adapters/test_jax.py

lint: .venv/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.extra-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

bench: .venv/.installed
	$(BIN)/python benchmarks/speed.py

bench-peers: .venv/.installed
	$(BIN)/pip install --quiet gymcts mctx torch pytorch-mppi pytorch-icem pomdp-py
	$(BIN)/python benchmarks/peers.py
	$(BIN)/python benchmarks/mpc_peers.py
	$(BIN)/python benchmarks/pomdp_peers.py

# In an environment of their own, since some of them install plain pygame over pygame-ce.
test-packages:
	$(PYTHON) -m venv .venv-packages
	.venv-packages/bin/pip install --quiet --editable '.[packages,video]' pytest pytest-timeout pytest-xdist hypothesis psutil
	.venv-packages/bin/python -m pytest -q -n 2 tests/adapters/test_packages.py tests/replay

test-sb3: .venv/.extra-test
	$(BIN)/pip install --quiet stable-baselines3
	$(BIN)/python -m pytest -q -m sb3

test-install: .venv/.extra-test
	$(BIN)/python -m pytest -q -m install

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.extra-%: .venv/.installed
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
