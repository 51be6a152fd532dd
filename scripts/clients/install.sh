#!/usr/bin/env bash
# Installs the package clients that `make test-clients` runs.
set -euo pipefail
cd "$(dirname "$0")/../.."

scripts/packages.sh apt skopeo docker-registry python3-venv
command -v npm >/dev/null || scripts/packages.sh nodejs npm

# The copy of the requirements is made last, so an install that was cut short is done again.
venv=${CARGO_TARGET_DIR:-target}/clients-venv
requirements=scripts/clients/requirements.txt
if ! cmp -s $requirements "$venv/requirements.txt"; then
    echo "Installing pip and huggingface_hub in $venv" >&2
    /usr/bin/python3 -m venv --clear "$venv"
    "$venv/bin/python" -m pip install --quiet --requirement $requirements
    cp $requirements "$venv/"
fi
