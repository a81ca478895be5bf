#!/usr/bin/env bash
# Installs the sdist, a wheel built from it, and the git checkout, each outside the checkout, and runs the main job.
# The wheel is built without CUDA. The environment has only the required packages, so no triton.
set -euo pipefail
checkout=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
CMAKE_ARGS=-DDLTMLE_CUDA=OFF python -m build --outdir "$work/dist" "$checkout" >"$work/build.log"
python -m venv "$work/env"
cd "$work"
for source in dist/*.whl dist/*.tar.gz "git+file://$checkout"; do
  env/bin/pip install --quiet --constraint "$checkout/constraints.txt" "$source"
  env/bin/dltmle simulate simple visits.csv --patients 300 --periods 3 >/dev/null
  env/bin/dltmle estimate visits.csv --id id --time t --treatment A --outcome Y --covariates L --policy never=0 \
    --quiet --out out --overwrite | grep "would be"
  env/bin/dltmle doctor | grep -E "triton|CUDA module|CPU kernels"
  env/bin/pip uninstall --quiet --yes dltmle
  echo "ok: $source"
done
