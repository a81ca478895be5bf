# Every target sets up what it needs, in .venv.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)
# Tests start many processes, and each would compile the package again.
unexport PYTHONDONTWRITEBYTECODE
PIP := $(BIN)/pip install --quiet --no-compile --constraint constraints.txt
NATIVE := $(shell find csrc -type f) CMakeLists.txt setup.py
CXX_SOURCES := $(shell find csrc tests -name '*.h' -o -name '*.cpp' -o -name '*.cu')
CMAKE := cmake -GNinja -S. -DDLTMLE_WERROR=ON
FOR_PYTHON = -DPython_EXECUTABLE=$(BIN)/python -Dpybind11_DIR=$$($(BIN)/python -m pybind11 --cmakedir)
WHEELS ?= wheels

.DELETE_ON_ERROR:
.PHONY: demo test test-slow programs pytest lint format sanitize test-clang test-arm test-windows test-ptx test-gpu wheels test-install bench bench-scale bench-against study

.venv/bin/pip:
	$(PYTHON) -m venv .venv

.venv/package: .venv/bin/pip pyproject.toml $(NATIVE)
	$(PIP) --editable .
	touch $@

# Warnings are errors here. AVX-512's lane width and the CUDA kernels are also built so that any machine can test them.
.venv/kernels: .venv/bin/pip pyproject.toml $(NATIVE)
	CMAKE_ARGS="-DDLTMLE_WERROR=ON -DDLTMLE_PORTABLE16=ON -DDLTMLE_EMULATOR=ON" $(PIP) --no-deps --editable .
	touch $@

.venv/dependencies: .venv/bin/pip pyproject.toml constraints.txt requirements-dev.txt
	$(BIN)/python -c "import tomllib; project = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
		print(*project['dependencies'], *project['optional-dependencies']['all'], sep='\n')" > .venv/all.txt
	$(PIP) --requirement .venv/all.txt --requirement requirements-dev.txt
	touch $@

# The kernels compile while the rest is fetched.
.venv/development: .venv/bin/pip pyproject.toml constraints.txt requirements-dev.txt $(NATIVE)
	$(MAKE) --no-print-directory --jobs 2 .venv/kernels .venv/dependencies
	touch $@ .venv/package

demo: .venv/package
	$(BIN)/python examples/registry_demo.py

# It needs no kernels, so `make test` runs it while they compile.
lint: .venv/dependencies
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/clang-format --dry-run --Werror $(CXX_SOURCES)
	$(CXX) -std=c++17 -fsyntax-only -Wall -Wextra -Werror -Icsrc tests/native/replay.cpp

format: .venv/development
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(CXX_SOURCES)

# The report's browser test skips without Chromium, and one of ranks without iproute2. Where they can be installed unasked, they are.
programs:
	@{ command -v chromium && command -v ip; } >/dev/null || [ "$$(id -u)" != 0 ] || ! command -v apt-get >/dev/null || \
		{ apt-get update -qq && apt-get install -y -qq --no-install-recommends chromium iproute2 >/dev/null; }

test:
	$(MAKE) --no-print-directory --jobs 3 .venv/kernels lint programs
	$(MAKE) --no-print-directory pytest

PYTEST := OMP_WAIT_POLICY=passive $(BIN)/pytest -q -ra --numprocesses auto --dist worksteal
pytest: .venv/development
	$(PYTEST) -m "not slow"

test-slow: .venv/development
	$(PYTEST) -m slow

# A copy of the package in build/$(1), whose native modules are built with the options $(2).
define package_with
rm -rf build/$(1)/package && mkdir -p build/$(1)/package && cp -r dltmle build/$(1)/package/
$(CMAKE) -Bbuild/$(1) $(2) -DDLTMLE_EMULATOR=ON $(FOR_PYTHON) -DCMAKE_LIBRARY_OUTPUT_DIRECTORY=$(CURDIR)/build/$(1)/lib
cmake --build build/$(1) && cp build/$(1)/lib/* build/$(1)/package/dltmle/native/
endef
IN_THE_COPY = $(BIN)/python -c "import pytest, sys; from dltmle.native import _cpu; assert 'package' in _cpu.__file__; \
	sys.exit(pytest.main(sys.argv[1:]))" -q --capture=sys $(CURDIR)/tests/native $(CURDIR)/tests/gpu/test_fused_step.py

sanitize: .venv/development
	$(call package_with,sanitize,-DDLTMLE_SANITIZE=ON)
	cd build/sanitize/package && ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" $(IN_THE_COPY)
	DLTMLE_SANITIZING=1 $(BIN)/pytest -q --numprocesses auto tests/gpu/test_emulator.py

# Needs clang++. As on macOS and Windows, the kernels then run on our own pool of threads.
test-clang: .venv/development
	$(call package_with,clang,-DCMAKE_CXX_COMPILER=clang++)
	cd build/clang/package && $(IN_THE_COPY) $(CURDIR)/tests/recorded $(CURDIR)/tests/program/test_library.py

build/host.txt: .venv/development $(wildcard tests/native/*.cpp tests/native/*.h)
	$(CMAKE) -Bbuild/host -DDLTMLE_REPLAY=ON && cmake --build build/host && build/host/replay > $@

# Needs Debian's g++-aarch64-linux-gnu and qemu-user.
test-arm: build/host.txt
	$(CMAKE) -Bbuild/arm -DDLTMLE_REPLAY=ON -DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=aarch64 \
		-DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++ && cmake --build build/arm
	qemu-aarch64 -L /usr/aarch64-linux-gnu build/arm/replay > build/arm.txt
	$(BIN)/python tests/native/compare_replays.py build/host.txt build/arm.txt

# Needs Debian's g++-mingw-w64-x86-64-posix, wine and wine64.
test-windows: build/host.txt
	$(CMAKE) -Bbuild/windows -DDLTMLE_REPLAY=ON -DCMAKE_SYSTEM_NAME=Windows -DCMAKE_SYSTEM_PROCESSOR=AMD64 \
		-DCMAKE_CXX_COMPILER=x86_64-w64-mingw32-g++-posix && cmake --build build/windows
	@# wine's folder has a link to /, which setuptools would follow for ever if it lay in the checkout.
	export WINEPREFIX=$$(mktemp -d) && trap 'wineserver --wait; rm -rf "$$WINEPREFIX"' EXIT && \
		WINEDEBUG=-all wine build/windows/replay.exe > build/windows.txt
	$(BIN)/python tests/native/compare_replays.py build/host.txt build/windows.txt

# Needs nvcc, and no GPU.
test-ptx: .venv/development
	bash tests/gpu/ptx/run.sh $(CARDS)

# For a GPU machine with no network, whose Python is GPU_PYTHON.
GPU_PYTHON ?= 3.12
wheels:
	$(PYTHON) benchmarks/gpu_machine.py download $(WHEELS) $(GPU_PYTHON)

test-gpu:
	$(PYTHON) benchmarks/gpu_machine.py run $(WHEELS)

test-install: .venv/development
	bash tests/install.sh

bench: .venv/development
	mkdir -p build/bench
	$(BIN)/pytest -q benchmarks --benchmark-json build/bench/raw.json --benchmark-quiet
	$(BIN)/python benchmarks/summary.py build/bench/raw.json
	$(BIN)/python benchmarks/training.py
	$(BIN)/python benchmarks/report_cost.py
	$(BIN)/python benchmarks/peers.py
	$(BIN)/python benchmarks/trials.py peer

bench-scale: .venv/development
	$(BIN)/python benchmarks/scale.py
	$(BIN)/python benchmarks/back_end.py
	$(BIN)/python benchmarks/cliffs.py
	$(BIN)/python benchmarks/sharing.py
	$(BIN)/python benchmarks/limits.py
	$(BIN)/python benchmarks/trials.py scale
	$(BIN)/python benchmarks/extraction.py

COMMIT ?= 82efc8e
bench-against: .venv/development
	$(BIN)/python benchmarks/against.py $(COMMIT)

study: .venv/development
	$(BIN)/python benchmarks/study.py
	$(BIN)/python benchmarks/seeds.py
	$(BIN)/python benchmarks/confounding.py
	$(BIN)/python benchmarks/trials.py coverage
	$(BIN)/python benchmarks/reviewers.py
