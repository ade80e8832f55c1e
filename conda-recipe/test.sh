#!/usr/bin/env bash
# Build the packages, install gtfhsr into a fresh environment, and fuse two products there.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
unset PYTHONPATH

"$here/build.sh" "$work/channel"
conda=$(type -P micromamba mamba conda | head -1) || true
"${conda:?Install micromamba, mamba or conda first.}" create --yes --quiet --prefix "$work/env" \
    --override-channels --channel "file://$work/channel" --channel conda-forge gtfhsr
cd "$work"
"$conda" run --prefix "$work/env" python "$here/check_products.py"
