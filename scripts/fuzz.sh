#!/usr/bin/env bash
# Fuzzes Shoal's own parsers, one after another: scripts/fuzz.sh [SECONDS] [TARGET…]
# Each target runs for 300 seconds unless told otherwise. With 0, only its corpus is replayed.
set -euo pipefail
cd "$(dirname "$0")/.."

seconds=300
if [[ ${1:-} =~ ^[0-9]+$ ]]; then
    seconds=$((10#$1))
    shift
fi
mapfile -t known < <(basename -s .rs testnet/fuzz/src/bin/*.rs)
[ $# -gt 0 ] || set -- "${known[@]}"
for target; do
    if [ ! -f "testnet/fuzz/src/bin/$target.rs" ]; then
        echo "There is no target '$target'. Choose from: ${known[*]}" >&2
        exit 2
    fi
done

[ -e .cargo/config.toml ] || scripts/setup.sh
cargo fuzz --version >/dev/null 2>&1 || cargo install cargo-fuzz --locked --debug

# cargo fuzz sets RUSTFLAGS, which overrides the link flag that setup.sh may have configured.
shim=$(grep -so -- '-Clink-arg=[^"]*' .cargo/config.toml || true)
export RUSTFLAGS="${RUSTFLAGS:-} $shim"

cd testnet
# Sanitizers need a nightly compiler, and Shoal has no unsafe code for them to check.
options=(--dev --sanitizer none)
cargo fuzz build "${options[@]}"

# To libFuzzer, a time of 0 means no limit.
limit=-max_total_time=$seconds
[ "$seconds" -gt 0 ] || limit=-runs=0
mkdir -p fuzz/target/logs
failed=0
for target; do
    log=fuzz/target/logs/$target.log
    echo "Fuzzing $target for $seconds s. Log: testnet/$log"
    if cargo fuzz run "${options[@]}" "$target" -- "$limit" \
        -dict=fuzz/words.dict -max_len=4096 -timeout=10 >"$log" 2>&1; then
        awk '$2 == "DONE" { print "    " substr($1, 2) " executions, " $4 " edges covered" }' "$log"
    else
        grep -E -A3 'panicked at|memory allocation of|ERROR: libFuzzer' "$log" >&2 || tail "$log" >&2
        echo "$target failed. Inputs that fail are kept in testnet/fuzz/artifacts/$target." >&2
        failed=1
    fi
done
exit $failed
