BIN := .venv/bin

.PHONY: run test test-slow test-all lint docs setup

run: setup
	$(BIN)/mpirun -n 4 $(BIN)/python scripts/run_2d.py

test: setup
	$(BIN)/python -m pytest -n 2 -m "not slow"

test-slow: setup
	$(BIN)/python -m pytest -n 2 -m "slow and not alone"
	$(BIN)/python -m pytest -m "slow and alone"

test-all: test test-slow

lint: setup
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

docs: setup
	$(BIN)/python -m mkdocs build --strict

setup:
	@bash scripts/setup_venv.sh
