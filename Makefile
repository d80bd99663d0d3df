PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
PINS := pyproject.toml constraints.txt

.PHONY: run demo test lint chaos citus bench

run: .venv/installed
	@INORDER_OWNER_SIGN_IN=$${INORDER_OWNER_SIGN_IN:-true} exec $(BIN)/inorder serve \
		--allow-network 127.0.0.0/8 --allow-network ::1/128 --show-key $(ARGS)

demo: .venv/installed
	@exec $(BIN)/inorder demo $(ARGS)

test: .venv/installed-dev
	$(BIN)/pytest -n 3 $(ARGS)

lint: .venv/installed-dev clients/node/node_modules/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --cache-dir .mypy_cache/client clients/python/inorder_client
	$(BIN)/lint-imports
	cd clients/node && npm exec --no -- tsc --noEmit

chaos: .venv/installed-dev
	$(BIN)/python -m tests.chaos $(ARGS)

citus: .venv/installed-dev
	$(BIN)/python -m tests.citus $(ARGS)

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Inorder needs Python 3.11 or later. Name one: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/installed: $(PINS) | $(BIN)/pip
	@echo "Installing Inorder into .venv ..."
	@$(INSTALL) -e .
	@touch $@

.venv/installed-%: $(PINS) | $(BIN)/pip
	@echo "Installing Inorder and its $* tools into .venv ..."
	@$(INSTALL) -e '.[$*]'
	@touch $@ .venv/installed

clients/node/node_modules/installed: clients/node/package.json
	@echo "Installing the Node client's compiler ..."
	@cd clients/node && npm install --loglevel=error --no-audit --no-fund
	@touch $@
