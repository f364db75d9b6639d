BIN := .venv/bin

.PHONY: run test lint docs setup

run: setup
	$(BIN)/mpirun -n 4 $(BIN)/python scripts/run_2d.py

test: setup
	$(BIN)/python -m pytest -n 2

lint: setup
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

docs: setup
	$(BIN)/python -m mkdocs build --strict

setup:
	@bash scripts/setup_venv.sh
