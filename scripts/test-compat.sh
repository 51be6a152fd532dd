#!/usr/bin/env bash
# Builds released Shoals from git history, and tries today's code against them.
set -euo pipefail
cd "$(dirname "$0")/.."

# The latest release, which writes format 2, and the last one that wrote format 1.
release=9729c86
format_1=0380df6

for commit in $release $format_1; do
    if ! git cat-file -e "$commit^{commit}" 2>/dev/null; then
        echo "This checkout lacks the commit $commit. Run: git fetch --unshallow" >&2
        exit 1
    fi
done

root=$PWD
work=$(realpath -m "${CARGO_TARGET_DIR:-target}/compat")

# Files get the present time, so cargo never takes one commit's output for another's.
unpack() {
    local into=$1
    shift
    mkdir -p "$into"
    git archive "$@" | tar -x --touch -C "$into"
    [ ! -d .cargo ] || cp -r .cargo "$into/"
}

# The releases share one target folder, and so their dependencies are built once.
build() {
    local commit=$1
    [ ! -x "$work/$commit/shoalctl" ] || return 0
    rm -rf "$work/source"
    unpack "$work/source" "$commit"
    (cd "$work/source" &&
        CARGO_TARGET_DIR="$work/target" cargo build --locked --workspace --bin shoald --bin shoalctl)
    mkdir -p "$work/$commit"
    cp "$work/target/debug/shoald" "$work/target/debug/shoalctl" "$work/$commit/"
}

build $format_1
build $release

echo "Compiling the released admin-cli and benches against today's libraries" >&2
rm -rf "$work/users"
unpack "$work/users" $release admin-cli benches
cp -r Cargo.toml Cargo.lock membership node storage "$work/users/"
mkdir "$work/users/testnet"
cp -r testnet/Cargo.toml testnet/src "$work/users/testnet/"
(cd "$work/users" &&
    CARGO_TARGET_DIR="$work/target" cargo check --all-targets -p shoalctl -p shoal-bench)

cd "$root"
RELEASED="$work/$release" RELEASED_FORMAT_1="$work/$format_1" \
    cargo test --locked --workspace --test compat -- --ignored "$@"
