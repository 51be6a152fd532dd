#!/usr/bin/env bash
# Installs the package clients and the registries that `make test-clients` runs.
set -euo pipefail
cd "$(dirname "$0")/../.."

scripts/packages.sh apt skopeo docker-registry containerd python3-venv nginx-light \
    dnf rpm createrepo-c golang-go
command -v npm >/dev/null || scripts/packages.sh nodejs npm
command -v mvn >/dev/null || scripts/packages.sh maven

target=${CARGO_TARGET_DIR:-target}

# Runs the rest of its arguments, unless FOLDER was installed from this LIST. The copy of the list is
# made last, so an install that was cut short is done again.
unless_installed() {
    local list=scripts/clients/$1 folder=$target/$2
    shift 2
    cmp -s "$list" "$folder/installed" && return
    echo "Installing what $list names in $folder" >&2
    rm -rf "$folder"
    "$@" "$list" "$folder"
    cp "$list" "$folder/installed"
}

from_pypi() {
    /usr/bin/python3 -m venv "$2"
    "$2/bin/python" -m pip install --quiet --requirement "$1"
}

from_npm() {
    xargs npm install --prefix "$2" --silent --no-audit --no-fund --no-package-lock <"$1"
}

from_conda_forge() {
    micromamba create --yes --quiet --override-channels --channel conda-forge \
        --prefix "$(realpath -m "$2")" --file "$1"
}

unless_installed requirements.txt clients-venv from_pypi
unless_installed npm.txt clients-npm from_npm
if command -v micromamba >/dev/null; then
    unless_installed conda.txt clients-conda from_conda_forge
else
    echo "micromamba is not installed, so the tests of conda and S3 cannot run." >&2
    echo "See https://mamba.readthedocs.io for how to install it." >&2
fi
