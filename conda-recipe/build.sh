#!/usr/bin/env bash
# Build gtfhsr-base and gtfhsr against conda-forge, into a channel in the given folder. Further arguments go to
# rattler-build, which is installed for the occasion if it is not on the PATH.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
channel=${1:?Name the folder for the packages, such as build/conda.}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
unset PYTHONPATH

if ! command -v rattler-build >/dev/null; then
    conda=$(type -P micromamba mamba conda | head -1) || true
    "${conda:?Install micromamba, mamba or conda first.}" create --yes --quiet --prefix "$work/tools" \
        --override-channels --channel conda-forge rattler-build
    PATH=$PATH:$work/tools/bin
fi
rattler-build build --recipe "$here/recipe.yaml" --channel conda-forge --output-dir "$work/output" "${@:2}"
mkdir -p "$channel"
cp -R "$work/output/noarch" "$channel"
