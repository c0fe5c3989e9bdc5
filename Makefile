PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo quick test bounds lint setup

demo: setup
	$(BIN)/subnyq demo

# BLAS threads would only fight the second worker for the cores.
test: setup
	$(BIN)/subnyq compile
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile --ignore tests/odd
	$(MAKE) bounds

# Odd inputs, through kernels that check every index. Those are compiled apart from the usual ones.
bounds: setup
	NUMBA_BOUNDSCHECK=1 $(BIN)/subnyq compile
	NUMBA_BOUNDSCHECK=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 tests/odd

# The analysis and its tests against references, without devices, sockets or browsers.
quick: setup
	$(BIN)/subnyq compile
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 tests/config tests/kernels tests/engine tests/paper tests/tied tests/reports

# mypy and import-linter need the three source folders laid out as the one package that they install as.
lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	tree=$$(mktemp -d) && trap 'rm -rf "$$tree"' EXIT && \
	cp -r pipeline "$$tree/subnyq" && cp -r drivers config "$$tree/subnyq" && cp pyproject.toml "$$tree" && \
	cd "$$tree" && "$(CURDIR)/$(BIN)/mypy" --cache-dir "$(CURDIR)/.mypy_cache" -p subnyq && \
	"$(CURDIR)/$(BIN)/lint-imports" --no-cache

setup: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
