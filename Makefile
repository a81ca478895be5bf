# Every target sets up what it needs, in .venv.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)
PIP := $(BIN)/pip install --quiet --constraint constraints.txt
NATIVE := $(shell find csrc -type f) CMakeLists.txt setup.py
CXX_SOURCES := $(shell find csrc tests -name '*.h' -o -name '*.cpp' -o -name '*.cu')
CMAKE := cmake -GNinja -S. -DDLTMLE_WERROR=ON -DDLTMLE_CUDA=OFF

.PHONY: demo test lint format sanitize test-arm test-gpu test-install bench bench-scale bench-against study

.venv/bin/pip:
	$(PYTHON) -m venv .venv

.venv/package: .venv/bin/pip pyproject.toml $(NATIVE)
	$(PIP) --editable .
	touch $@

# Warnings are errors here, and AVX-512's lane width is also built portably so that any machine can test it.
.venv/development: .venv/bin/pip pyproject.toml constraints.txt requirements-dev.txt $(NATIVE)
	CMAKE_ARGS="-DDLTMLE_WERROR=ON -DDLTMLE_PORTABLE16=ON" $(PIP) --editable ".[all]" --requirement requirements-dev.txt
	touch $@ .venv/package

demo: .venv/package
	$(BIN)/python examples/registry_demo.py

lint: .venv/development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/clang-format --dry-run --Werror $(CXX_SOURCES)
	$(CXX) -std=c++17 -fsyntax-only -Wall -Wextra -Werror -Icsrc tests/native/replay.cpp

format: .venv/development
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(CXX_SOURCES)

test: lint
	@# The report's browser test skips without Chromium, and one of ranks without iproute2. Where they can be installed unasked, they are.
	@{ command -v chromium && command -v ip; } >/dev/null || [ "$$(id -u)" != 0 ] || ! command -v apt-get >/dev/null || \
		{ apt-get update -qq && apt-get install -y -qq --no-install-recommends chromium iproute2 >/dev/null; }
	OMP_WAIT_POLICY=passive $(BIN)/pytest -q -ra --numprocesses auto --dist worksteal

sanitize: .venv/development
	rm -rf build/sanitized && mkdir -p build/sanitized && cp -r dltmle build/sanitized/
	$(CMAKE) -Bbuild/sanitize -DDLTMLE_SANITIZE=ON -DPython_EXECUTABLE=$(BIN)/python \
		-Dpybind11_DIR=$$($(BIN)/python -m pybind11 --cmakedir) -DCMAKE_LIBRARY_OUTPUT_DIRECTORY=$(CURDIR)/build/sanitize/lib
	cmake --build build/sanitize && cp build/sanitize/lib/*.so build/sanitized/dltmle/native/
	cd build/sanitized && ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		$(BIN)/python -c "import pytest, sys; from dltmle.native import _cpu; assert 'sanitized' in _cpu.__file__; \
			sys.exit(pytest.main(['-q', '--capture=sys', '$(CURDIR)/tests/native']))"

# Needs Debian's g++-aarch64-linux-gnu and qemu-user.
test-arm: .venv/development
	$(CMAKE) -Bbuild/host -DDLTMLE_REPLAY=ON && cmake --build build/host
	$(CMAKE) -Bbuild/arm -DDLTMLE_REPLAY=ON -DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=aarch64 \
		-DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++ && cmake --build build/arm
	{ build/host/replay && qemu-aarch64 -L /usr/aarch64-linux-gnu build/arm/replay; } > build/replay.txt
	$(BIN)/python tests/native/compare_replays.py build/replay.txt

test-gpu: .venv/development
	$(BIN)/python -c "import sys, torch; sys.exit(0 if torch.cuda.is_available() else 'torch finds no GPU')"
	$(BIN)/pytest -q -ra tests/gpu
	$(BIN)/python benchmarks/gpu.py

test-install: .venv/development
	bash tests/install.sh

bench: .venv/development
	mkdir -p build/bench
	$(BIN)/pytest -q benchmarks --benchmark-json build/bench/raw.json --benchmark-quiet
	$(BIN)/python benchmarks/summary.py build/bench/raw.json
	$(BIN)/python benchmarks/training.py
	$(BIN)/python benchmarks/peers.py

bench-scale: .venv/development
	$(BIN)/python benchmarks/scale.py
	$(BIN)/python benchmarks/back_end.py
	$(BIN)/python benchmarks/cliffs.py
	$(BIN)/python benchmarks/sharing.py

COMMIT ?= 82efc8e
bench-against: .venv/development
	$(BIN)/python benchmarks/against.py $(COMMIT)

study: .venv/development
	$(BIN)/python benchmarks/study.py
	$(BIN)/python benchmarks/seeds.py
	$(BIN)/python benchmarks/confounding.py
