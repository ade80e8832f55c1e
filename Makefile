PYTHON ?= python3
VENV ?= .venv
BASE ?= HEAD~1
# Releases 0.1 and 0.2.
RELEASES ?= 0ca359d 06070de
BIN := $(abspath $(VENV))/bin
# A machine may pin OpenBLAS to an old CPU's kernels, which would flatter every ratio.
ASV := cd asv_benchmarks && env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/asv
HEAD = $(shell git rev-parse HEAD)
# Modules are compiled when first imported, and kept: the tests and benchmarks start hundreds of processes.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-quick test-conda test-slurm lint docs conda bench bench-check bench-compare bench-pages bench-large

demo: $(VENV)/.demo
	$(BIN)/gtfhsr demo --overwrite

# Two test processes share the cores, so idle threads must sleep, not spin.
test: $(VENV)/.dev
	$(BIN)/gtfhsr warmup --quiet
	OMP_WAIT_POLICY=passive $(BIN)/pytest -q --numprocesses 2 --dist worksteal

# The tests that tests/quick.txt lists.
test-quick: $(VENV)/.dev
	$(BIN)/gtfhsr warmup --quiet
	OMP_WAIT_POLICY=passive $(BIN)/pytest -q --numprocesses 2 --dist worksteal @tests/quick.txt

# Builds the packages against conda-forge, installs them afresh, and fuses two products.
test-conda:
	conda-recipe/test.sh

# Starts a SLURM of its own, which needs root.
test-slurm: $(VENV)/.dev
	$(BIN)/gtfhsr warmup --quiet
	OMP_WAIT_POLICY=passive tests/slurm/with_slurm.sh $(BIN)/pytest -q tests/slurm

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

conda:
	conda-recipe/build.sh build/conda

bench: $(VENV)/.dev
	$(ASV) machine --yes >/dev/null
	$(ASV) run -E existing:$(BIN)/python --set-commit-hash $(HEAD) --show-stderr >/dev/null
	$(BIN)/python asv_benchmarks/table.py $(HEAD)

# Builds the environment that bench-compare needs, and runs each benchmark once at a small size.
bench-check: export GTFHSR_BENCH_SMALL = 1
bench-check: $(VENV)/.dev
	$(ASV) machine --yes >/dev/null
	$(ASV) check
	$(ASV) run -E existing:$(BIN)/python --dry-run --quick --show-stderr
	$(BIN)/python asv_benchmarks/figures.py machine satellite large seams paper_size growth operators start

# A benchmark may fail on the base, which the table then shows.
bench-compare: $(VENV)/.dev
	$(ASV) machine --yes >/dev/null
	-$(ASV) run $(shell git rev-parse $(BASE))^! $(ASV_FLAGS)
	$(ASV) run $(HEAD)^! $(ASV_FLAGS)
	$(BIN)/python asv_benchmarks/table.py $(shell git rev-parse $(BASE)) $(HEAD)

# Measures the releases and HEAD, unless that was done, and draws them in .asv/html.
bench-pages: $(VENV)/.dev
	$(ASV) machine --yes >/dev/null
	mkdir -p .asv && git rev-parse $(RELEASES) HEAD >.asv/commits
	-$(ASV) run HASHFILE:../.asv/commits --skip-existing-successful $(ASV_FLAGS)
	$(ASV) publish
	@echo "To see the pages: cd asv_benchmarks && $(BIN)/asv preview"

bench-large: $(VENV)/.dev
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE PATH="$(BIN):$$PATH" $(BIN)/python asv_benchmarks/figures.py $(FIGURES)

$(VENV)/.demo $(VENV)/.dev: $(VENV)/.%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@ $(VENV)/.demo
