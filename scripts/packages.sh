#!/usr/bin/env bash
# Installs whichever of the named Debian packages are missing, or says what to install.
set -euo pipefail

missing=()
for package in "$@"; do
    status=$(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null || true)
    [ "$status" = installed ] || missing+=("$package")
done
[ ${#missing[@]} -gt 0 ] || exit 0

give_up() {
    echo "Cannot install packages: $1." >&2
    echo "Install these, or your system's equivalents, and run this again:" >&2
    echo "    sudo apt-get install ${missing[*]}" >&2
    exit 1
}

command -v apt-get >/dev/null || give_up "there is no apt-get"
root=()
if [ "$(id -u)" != 0 ]; then
    command -v sudo >/dev/null || give_up "not root, and there is no sudo"
    root=(sudo)
    [ -t 0 ] || root=(sudo -n)
fi

# Servers such as nginx are only run by the tests, on loopback: installing must not start them.
policy=/usr/sbin/policy-rc.d
if [ ! -e $policy ]; then
    printf '#!/bin/sh\nexit 101\n' | "${root[@]}" install -m 755 /dev/stdin $policy ||
        give_up "no permission"
    trap '"${root[@]}" rm -f $policy' EXIT
fi

enabled_units() {
    systemctl list-unit-files --state=enabled --no-legend 2>/dev/null | cut -d' ' -f1 | sort || true
}
enabled_before=$(enabled_units)

echo "Installing ${missing[*]}" >&2
"${root[@]}" apt-get update -qq || true
"${root[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq -o DPkg::Lock::Timeout=120 --no-install-recommends "${missing[@]}" \
    >/dev/null || give_up "apt-get failed"

# Nor may the next boot start them.
for unit in $(comm -13 <(echo "$enabled_before") <(enabled_units)); do
    "${root[@]}" systemctl --quiet disable "$unit" || true
done
