#!/usr/bin/env bash
# Runs the public HTTP cache test suite through three nodes. Usage: run.sh SHOAL_TESTNET [TEST_ID]
set -euo pipefail
cd "$(dirname "$0")/../.."

command -v npm >/dev/null || scripts/packages.sh nodejs npm
suite=${CARGO_TARGET_DIR:-target}/http-cache-tests
if [ ! -d "$suite/node_modules/http-cache-tests" ]; then
    npm install --prefix "$suite" --silent --no-audit --no-fund --ignore-scripts http-cache-tests@0.4.5
fi
exec node --no-warnings scripts/conformance/suite.mjs "$suite/node_modules" "$@"
