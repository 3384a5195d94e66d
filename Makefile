PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs bench bench-peers test-packages test-sb3 test-install

demo: .venv/.installed
	$(BIN)/olta demo

# Many tests start a Python, which would compile the source anew wherever bytecode is not written.
test: .venv/.tools
	$(BIN)/python -m compileall -q olta_gym
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

lint: .venv/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.tools
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

bench: .venv/.installed
	$(BIN)/python benchmarks/speed.py

bench-peers: .venv/.installed
	$(BIN)/pip install --quiet gymcts mctx torch pytorch-mppi pytorch-icem
	$(BIN)/python benchmarks/peers.py
	$(BIN)/python benchmarks/mpc_peers.py

# In an environment of their own, since some of them install plain pygame over pygame-ce.
test-packages:
	$(PYTHON) -m venv .venv-packages
	.venv-packages/bin/pip install --quiet --editable '.[packages]' pytest pytest-xdist hypothesis
	.venv-packages/bin/python -m pytest -q -n 2 tests/test_packages.py tests/test_replay.py

test-sb3: .venv/.tools
	$(BIN)/pip install --quiet stable-baselines3
	$(BIN)/python -m pytest -q -m sb3

test-install: .venv/.tools
	$(BIN)/python -m pytest -q -m install

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.tools: .venv/.installed
	$(BIN)/pip install --quiet --editable '.[test]'
	touch $@
