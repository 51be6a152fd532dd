#!/usr/bin/env bash
# Checks the package and the alert rules against real binaries, without installing the package.
set -euo pipefail

binaries=$(realpath "${1:?Usage: $0 BINARY_DIR}")
cd "$(dirname "$0")/.."
scripts/packages.sh curl
command -v promtool >/dev/null || scripts/packages.sh prometheus

work=$(mktemp -d)
node=
trap '[ -z "$node" ] || { kill "$node" && wait "$node"; } || true; rm -rf "$work"' EXIT
fail() {
    echo "FAILED: $*" >&2
    exit 1
}

echo "The package's contents"
package=$(DPKG_DEB_COMPRESSOR_TYPE=none scripts/deb.sh "$binaries" "$work")
root=$work/root
dpkg-deb --raw-extract "$package" "$root"
for file in lib/systemd/system/shoal.service usr/share/doc/shoal/{copyright,crates.txt} \
    usr/share/bash-completion/completions/shoal{d,ctl} \
    usr/share/zsh/vendor-completions/_shoal{d,ctl} \
    usr/share/fish/vendor_completions.d/shoal{d,ctl}.fish; do
    [ -s "$root/$file" ] || fail "/$file is missing or empty"
done
for page in man8/shoald.8 man1/shoalctl.1 man1/shoalctl-purge.1; do
    zgrep -q '^\.SH OPTIONS' "$root/usr/share/man/$page.gz" || fail "$page is no manual page"
done
# So an upgrade keeps the operator's edits, and no secret is shipped.
(cd "$root" && find etc -type f -printf '/%p\n' | sort) | diff - "$root/DEBIAN/conffiles" ||
    fail "the files in /etc are not the conffiles"
if dpkg-deb --contents "$package" | grep -Ev '^(drwxr-xr-x|-rwxr-xr-x|-rw-r--r--) root/root '; then
    fail "these have the wrong owner or mode"
fi
depends=$(dpkg-deb --field "$package" Depends)
[[ $depends = *libc6* ]] || fail "the libraries are not in Depends: $depends"
for script in postinst prerm postrm; do
    sh -n "$root/DEBIAN/$script"
done

echo "The configurations"
"$root/usr/bin/shoalctl" keygen >"$work/secret"
shoald=("$root/usr/bin/shoald" --secret-file "$work/secret")
config=$root/etc/shoal/shoal.toml
# Every setting that is commented out, but for TLS, which needs a certificate.
sed -E '/^#\[tls\]/,/^$/d; s/^#([a-z[])/\1/' "$config" >"$work/uncommented.toml"
sed -n '/shoal.toml: |/,/^---/s/^    //p' packaging/kubernetes.yaml >"$work/kubernetes.toml"
for file in "$config" "$work"/{uncommented,kubernetes}.toml; do
    "${shoald[@]}" --config "$file" --check
done

echo "A node's metrics"
: >"$work/log"
"${shoald[@]}" --config "$config" --data-dir "$work/data" --listen 127.0.0.1:0 \
    --peer-listen 127.0.0.1:0 --admin-listen 127.0.0.1:0 2>"$work/log" &
node=$!
for _ in {1..300}; do
    admin=$(sed -n 's/.* started .*admin=\([0-9.:]*\).*/\1/p' "$work/log")
    [ -z "$admin" ] || break
    sleep 0.1
done
[ -n "$admin" ] || fail "the node did not start: $(<"$work/log")"
curl -fsS --noproxy '*' --max-time 30 "http://$admin/metrics" >"$work/metrics"
promtool check metrics <"$work/metrics"

echo "The alert rules"
promtool test rules packaging/alerts.test.yaml
alerts=$(sed -n 's/.*- alert: //p' packaging/alerts.yaml)
for alert in $alerts; do
    grep -qw "alertname: $alert" packaging/alerts.test.yaml || fail "$alert has no test"
done
# The tests make up their series, so they would pass with a metric or a label that no node has.
selectors=$(grep -oE 'shoal_[a-z0-9_]+(\{[^}]*\})?' packaging/alerts.yaml)
sed -E '/^#/d; s/ [^ ]*$//; p; s/site="[^"]*",origin="[^"]*",//; p; s/\{.*//' "$work/metrics" >"$work/series"
if grep -vxFf "$work/series" <<<"$selectors"; then
    fail "the alerts name these, which a node does not report"
fi
echo "The packaging is in order."
