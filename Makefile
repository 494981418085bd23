PYTHON ?= python3
SITE ?= demo-site
BIN := .venv/bin
# Without bytecode every process spends seconds compiling its imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install hooks demo lint quick test docs pins

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt uv
	@# uv is ten times faster; pip knows about mirrors that uv may not.
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python \
		-c constraints.txt -e ".[dev]" \
		|| $(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@

hooks: install
	$(BIN)/pre-commit install

demo: install
	$(BIN)/gridsettle demo "$(SITE)" --grid 1-MV-rural--2-sw
	$(BIN)/gridsettle report "$(SITE)" --month 2016-01 --out "$(SITE)/report.html"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

quick: lint
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

test: lint
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder

docs: install
	$(BIN)/python -m gridsettle.data_contracts.reference > docs/tables.md
	$(BIN)/python -m gridsettle.cli.reference > docs/commands.md

pins: install
	$(BIN)/uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 \
		--no-header --no-annotate --quiet -o constraints.txt
