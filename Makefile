# Each target sets up the environment that it needs, in .venv.
PYTHON ?= python3
DEVICE ?= cpu
# Workers that share the tests. They shorten the wait, but each adds its imports to the CPU time.
JOBS ?= 0
BIN := .venv/bin
TORCH := torch==2.13.0
# The tests' inputs are small, so processes of one thread are quicker than threads.
PYTEST = OMP_NUM_THREADS=1 $(BIN)/pytest --device $(DEVICE) -n $(JOBS) --dist loadfile
QUICK := quality granularity copies one_cloud default structures families release

# The oldest releases that pyproject.toml accepts: each of its "name>=x" becomes "name==x".
LOWEST := $(shell grep '^dependencies' pyproject.toml | grep -oE '[a-z]+>=[0-9.]+' | sed 's/>=/==/')

.PHONY: benchmark quick test test-lowest test-browser demo notebooks

test: .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(PYTEST)

# The engine's own tests, for use while editing.
quick: JOBS = 2
quick: .venv/has-test
	$(PYTEST) $(QUICK:%=tests/test_%.py)

test-lowest: BIN := .venv-lowest/bin
test-lowest: .venv-lowest/ready
	$(BIN)/python -m pip list | grep -E '^(torch|numpy) '
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --device $(DEVICE) \
		$(patsubst %,tests/test_%.py,$(QUICK) precision loaders files)

# Needs Chromium on PATH, or its path in CHROMIUM.
test-browser: .venv/has-browser
	$(BIN)/pytest tests/in_browser.py

benchmark: .venv/has-demo
	$(BIN)/python -m benchmarks.device --device $(DEVICE)

demo: .venv/has-demo
	$(BIN)/python examples/demo.py

notebooks: .venv/has-notebooks
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter nbconvert --to notebook --execute --inplace \
		--ExecutePreprocessor.record_timing=False notebooks/*.ipynb

.venv-lowest/ready: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	echo '*' > $(@D)/.gitignore
	$(@D)/bin/pip install --quiet $(LOWEST) --editable . pandas pytest scikit-learn
	touch $@

# torch goes first and pinned, so that no other package picks its version.
.venv/has-%: pyproject.toml
	test -d .venv || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $(TORCH)
	$(BIN)/pip install --quiet $(TORCH) --editable ".[$*]"
	touch $@
