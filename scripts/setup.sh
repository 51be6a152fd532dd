#!/usr/bin/env bash
# Prepares a checkout for plain `cargo`: installs the build tools, and links to the system's
# RocksDB where that works, because the bundled copy takes over half a CPU-hour to compile.
set -euo pipefail
cd "$(dirname "$0")/.."

config=.cargo/config.toml
# Only a write-buffer manager reaches this symbol, which RocksDB 7 lacks. Shoal uses none.
shim=-Wl,--defsym=rocksdb_write_buffer_manager_destroy=0

if ! command -v cargo >/dev/null; then
    echo "Shoal needs Rust. Install it from https://rustup.rs and run this again." >&2
    exit 1
fi

has_libclang() {
    [ -n "${LIBCLANG_PATH:-}" ] ||
        compgen -G '/usr/lib/llvm-*/lib/libclang.so' >/dev/null ||
        compgen -G '/usr/lib*/libclang.so*' >/dev/null
}

# Prints the major version of a RocksDB that a program can be linked to.
probe_rocksdb() {
    local dir
    dir=$(mktemp -d)
    cat >"$dir/probe.cc" <<'PROBE'
#include <cstdio>
#include <rocksdb/c.h>
#include <rocksdb/version.h>
int main() {
    rocksdb_options_destroy(rocksdb_options_create());
    std::printf("%d", ROCKSDB_MAJOR);
}
PROBE
    c++ "$dir/probe.cc" -o "$dir/probe" -lrocksdb 2>/dev/null && "$dir/probe" || true
    rm -rf "$dir"
}

needed=()
command -v c++ >/dev/null || needed+=(g++)
has_libclang || needed+=(libclang-dev)
scripts/packages.sh "${needed[@]}"

major=$(probe_rocksdb)
if [ -z "$major" ] && scripts/packages.sh librocksdb-dev; then
    major=$(probe_rocksdb)
fi

marker="# Written by scripts/setup.sh"
if [ -e $config ] && ! grep -qF "$marker" $config; then
    echo "Leaving your own $config as it is." >&2
    exit 0
fi
if [ "${major:-0}" -lt 7 ]; then
    echo "No usable RocksDB 7 or later: the bundled one will be compiled, which is slow." >&2
    rm -f $config
    exit 0
fi

mkdir -p .cargo
{
    echo "$marker for RocksDB $major."
    printf '[env]\nROCKSDB_LIB_DIR = "/usr/lib"\n'
    if [ "$major" = 7 ]; then
        printf '\n[build]\nrustflags = ["-Clink-arg=%s"]\n' $shim
    fi
} >$config
