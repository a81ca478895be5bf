#!/usr/bin/env bash
# Runs the tests of the fused step on the PTX that nvcc makes for each card. Name some cards, such as 90, or none for
# them all.
set -euo pipefail
checkout=$PWD
work=$checkout/build/ptx
configure() {
  cmake -GNinja -S"$checkout" -DDLTMLE_WERROR=ON -DPython_EXECUTABLE="$(command -v python)" \
    -Dpybind11_DIR="$(python -m pybind11 --cmakedir)" "$@" >/dev/null
}

# This is the build that an install makes, with its intermediate files kept.
configure -B"$work/nvcc" -DDLTMLE_ONLY_CUDA=ON -DCMAKE_CUDA_COMPILER="$(command -v nvcc)" -DCMAKE_CUDA_FLAGS=--keep
cmake --build "$work/nvcc"
rm -rf "$work/package" && mkdir -p "$work/package" "$work/translated" && cp -r dltmle "$work/package/"

for card in ${*:-$(tr ';' ' ' <"$work/nvcc/cards.txt")}; do
  echo "== sm_$card"
  if grep -m1 -E '\b(add|sub|mul)\.f(32|64)\b' "$work/nvcc/step.compute_$card.ptx"; then
    echo "This names no rounding, so ptxas may fuse it, and the card would not get the bits that the PTX gives." >&2
    exit 1
  fi
  for name in step targeting; do
    python tests/gpu/ptx/translate.py "cuda/$name.cu" "$work/nvcc/$name.compute_$card.ptx" "$work/translated/$name.cpp"
  done
  configure -B"$work/host" -DDLTMLE_EMULATOR=ON -DDLTMLE_TRANSLATED="$work/translated" \
    -DCMAKE_LIBRARY_OUTPUT_DIRECTORY="$work/package/dltmle/native"
  cmake --build "$work/host" --target _cuda_emulated
  (
    cd "$work/package"
    export PYTHONPATH=$PWD DLTMLE_EMULATE_CUDA=1 OMP_WAIT_POLICY=passive
    python -c "from dltmle.native.cuda import cuda_module; print(cuda_module().__file__)" | grep -qF "$PWD"
    python -m pytest -q --numprocesses auto "$checkout"/tests/gpu/test_fused_{step,jobs}.py
  )
done
