PYTHON ?= python3
VENV ?= .venv
BENCH ?= compare
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint requirements.lock

.PHONY: demo demo-nginx test serve lint bench lock

# Start the service, solve an example through it, and stop.
demo: $(INSTALLED)
	@$(BIN)/python examples/demo.py

# Four real caches on loopback, with nightly plans and with plain LRU. It needs nginx, and a few minutes.
demo-nginx: $(INSTALLED)
	@$(BIN)/python examples/nginx_demo.py

# ARGS goes to the command: make test ARGS="-k cancel", make serve ARGS="--port 9000".
# The kernels are compiled first, on both cores, so that no test waits for them.
test: $(INSTALLED)
	$(BIN)/python -c 'from cacheplace.optimize.warmup import warm_up; warm_up()'
	$(BIN)/pytest -n 2 --dist loadfile $(ARGS)

serve: $(INSTALLED)
	$(BIN)/cacheplace serve $(ARGS)

# Compare with greedy and plain milp, and draw docs/gap.svg. About six minutes, on an idle machine.
# docs/benchmarks.md lists the others: make bench BENCH=spreading.
bench: $(INSTALLED)
	$(INSTALL) --editable '.[bench]'
	$(BIN)/python benchmarks/$(BENCH).py $(ARGS)

lint: $(INSTALLED)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

# Bring requirements.lock into line with pyproject.toml. ARGS=--upgrade also moves the pins forward.
lock:
	$(BIN)/uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 --quiet \
		--no-annotate --custom-compile-command "make lock" --output-file requirements.lock $(ARGS)

$(INSTALLED): pyproject.toml requirements.lock
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable '.[dev]'
	@touch $@
