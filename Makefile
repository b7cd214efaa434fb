# Each target works alone in a fresh clone, and makes the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
OLDEST ?= .venv-oldest
BIN = $(VENV)/bin
SOURCES = pyproject.toml setup.py $(shell find catopt -name '*.pyx' -o -name '*.pxd')

.PHONY: demo docs test oldest lint soundness sanitize benchmark clean

demo: $(VENV)/.installed
	$(BIN)/catopt run experiments/quickstart.toml --out results/quickstart

# The manual as a site, in build/site. A warning, such as for a broken link, is an error.
docs: $(VENV)/.documenting
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs \
		--doctree-dir build/doctrees . build/site
	cp build/site/README.html build/site/index.html

# One BLAS thread each, since the tests already run one process per core.
test: $(VENV)/.developing
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

# The same tests on the lower bounds of pyproject.toml. Those have wheels for Python 3.11.
oldest: $(OLDEST)/.oldest
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(OLDEST)/bin/pytest -n auto --maxprocesses 4

# What an editor sees of `catopt.*`. assert_type fails where a name has the type Any.
define USER_CODE
from typing import assert_type
import catopt
problem = assert_type(catopt.Problem([["a"]], [1.0]), catopt.Problem)
assert_type(catopt.solve(problem, catopt.L0Fusion()).objective, float)
assert_type(catopt.certify(problem, catopt.Scope(0.1)).gap, float)
assert_type(catopt.ClusterLearnRegressor(cv=3).one_se, bool)
endef
export USER_CODE

lint: $(VENV)/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy catopt
	$(BIN)/mypy -c "$$USER_CODE"
	PATH="$(abspath $(BIN)):$$PATH" cython-lint catopt

# Certificates against brute force on 1,000 tiny problems. `make test` runs the first few.
soundness: $(VENV)/.developing
	CATOPT_TINY_PROBLEMS=1000 OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --dist worksteal \
		tests/exact/test_soundness.py \
		tests/exact/test_nodes.py tests/exact/test_forgeries.py tests/exact/test_proofs.py \
		tests/exact/test_shaped.py tests/exact/test_families.py tests/exact/test_multipliers.py \
		tests/exact/test_sparse_bound.py tests/exact/mip/test_constrained.py \
		tests/exact/mip/test_formulations.py tests/exact/test_listing.py tests/exact/test_narrowing.py

# The tests of the kernels under AddressSanitizer and UBSan, on a copy built with bounds checks.
# Needs GCC on Linux.
sanitize: $(VENV)/.developing
	rm -rf build/sanitize && mkdir -p build/sanitize
	tar c --exclude='*.so' --exclude='*.c' --exclude='*.cpp' catopt tests pyproject.toml setup.py README.md LICENSE \
		| tar x -C build/sanitize
	cd build/sanitize && CATOPT_SANITIZE=1 $(abspath $(BIN))/python setup.py -q build_ext --inplace
	cd build/sanitize && ASAN_OPTIONS=detect_leaks=0 OMP_NUM_THREADS=1 \
		LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
		$(abspath $(BIN))/python -m pytest --capture=sys tests/kernels tests/model tests/heuristics \
		tests/cap tests/exact/verify tests/exact/test_soundness.py tests/exact/test_shaped.py

benchmark: $(VENV)/.installed
	$(BIN)/python experiments/benchmarks/run.py $(ARGS)

clean:
	rm -rf $(VENV) $(OLDEST) build results docs/reference
	find catopt \( -name '*.c' -o -name '*.cpp' -o -name '*.so' \) -delete

$(VENV)/.installed: $(SOURCES)
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --upgrade "pip>=25.1"
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.developing: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --group dev
	touch $@

$(VENV)/.documenting: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --group docs
	touch $@

# The tests put polars frames through a ColumnTransformer, which scikit-learn 1.7 cannot do with
# polars 2.
$(OLDEST)/.oldest: $(SOURCES) .ci/oldest.txt
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python -m pip install --quiet --upgrade "pip>=25.1"
	$(OLDEST)/bin/python -m pip install --quiet --constraint .ci/oldest.txt --editable . \
		--group dev "polars<2"
	touch $@
