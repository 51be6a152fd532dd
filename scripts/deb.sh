#!/usr/bin/env bash
# Makes a Debian package of binaries that are already built, and prints its path.
set -euo pipefail
umask 022

if [ $# != 2 ]; then
    echo "Usage: $0 BINARY_DIR OUTPUT_DIR" >&2
    exit 2
fi
binaries=$(realpath -m "$1")
output=$(realpath -m "$2")
cd "$(dirname "$0")/.."

for program in shoald shoalctl; do
    if [ ! -x "$binaries/$program" ]; then
        echo "There is no $program in $binaries. \`make deb\` builds it first." >&2
        exit 1
    fi
done
scripts/packages.sh dpkg-dev binutils

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
# dpkg-shlibdeps expects the layout of a source package.
root=$work/debian/shoal
share=$root/usr/share
doc=$share/doc/shoal

# A pre-release must sort before its release.
version=$("$binaries/shoald" --version | cut -d' ' -f2 | tr - '~')
architecture=$(dpkg --print-architecture)
maintainer="${DEBFULLNAME:-The Shoal contributors} <${DEBEMAIL:-shoal@example.org}>"
# The commit's time, so that the same binaries give the same package.
: "${SOURCE_DATE_EPOCH:=$(git log -1 --format=%ct 2>/dev/null || date +%s)}"
export SOURCE_DATE_EPOCH

# Writes standard input to a file of the package.
put() { install -D -m 644 /dev/stdin "$1"; }

install -D -t "$root/usr/bin" "$binaries"/{shoald,shoalctl}
strip --remove-section=.comment --remove-section=.note "$root"/usr/bin/*
put "$root/etc/shoal/shoal.toml" <packaging/debian/shoal.toml
put "$root/etc/logrotate.d/shoal" <packaging/debian/logrotate
put "$root/lib/systemd/system/shoal.service" <packaging/debian/shoal.service

"$binaries/shoald" --print manual | put "$share/man/man8/shoald.8"
mkdir "$share/man/man1"
"$binaries/shoalctl" manual "$share/man/man1"
for place in bash:bash-completion/completions/% zsh:zsh/vendor-completions/_% \
    fish:fish/vendor_completions.d/%.fish; do
    shell=${place%:*} path=${place#*:}
    "$binaries/shoald" --print "$shell" | put "$share/${path/\%/shoald}"
    "$binaries/shoalctl" completions "$shell" | put "$share/${path/\%/shoalctl}"
done

install -D -m 644 -t "$doc" docs/*.md packaging/debian/copyright
install -D -m 644 -t "$doc/examples" examples/*.toml packaging/{alerts,kubernetes}.yaml
cargo tree --quiet --locked --workspace --exclude shoal-bench --exclude shoal-testnet \
    --edges normal,no-proc-macro --prefix none --format '{p}: {l}' |
    sed '/^shoal/d; /^$/d; s/ (\*)$//' | LC_ALL=C sort -u | put "$doc/crates.txt"
put "$doc/changelog" <<CHANGELOG
shoal ($version) unstable; urgency=medium

  * Shoal $version. The Git history lists the changes.

 -- $maintainer  $(date -uR -d "@$SOURCE_DATE_EPOCH")
CHANGELOG
gzip -9n "$share"/man/man?/* "$doc/changelog"

size=$(du -sk --apparent-size "$root" | cut -f1)
install -D -t "$root/DEBIAN" packaging/debian/{postinst,prerm,postrm}
put "$root/DEBIAN/conffiles" <packaging/debian/conffiles
(cd "$root" && find lib usr -type f -print0 | LC_ALL=C sort -z | xargs -0 md5sum) |
    put "$root/DEBIAN/md5sums"

touch "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O debian/shoal/usr/bin/*)
control=$(<packaging/debian/control.in)
control=${control/@VERSION@/$version}
control=${control/@ARCHITECTURE@/$architecture}
control=${control/@MAINTAINER@/"$maintainer"}
control=${control/@SIZE@/$size}
control=${control/@LIBRARIES@/"${libraries#shlibs:Depends=}"}
put "$root/DEBIAN/control" <<<"$control"

package=$output/shoal_${version}_$architecture.deb
mkdir -p "$output"
dpkg-deb --root-owner-group --build "$root" "$package" >/dev/null
echo "$package"
