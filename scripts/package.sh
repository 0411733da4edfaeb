#!/usr/bin/env bash
# Packs a binary that was built for this machine into a .deb, and prints its path.
# Usage: package.sh WAYPOST DIRECTORY
set -euo pipefail
umask 022
waypost=$(realpath "$1")
mkdir -p "$2"
directory=$(realpath "$2")
source=$(realpath "$(dirname "$0")/..")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p "$work/debian" "$work/root"
cd "$work/root"

install -Ds "$waypost" usr/bin/waypost
install -Dm 644 -t lib/systemd/system "$source/deploy/systemd/waypost.service"
install -Dm 644 -t etc/waypost "$source/deploy/systemd/waypost.toml"
install -Dm 644 -t usr/share/doc/waypost "$source"/LICENSE-* "$source"/docs/*.*
echo "Waypost is under the MIT or the Apache-2.0 licence, at your choice. Both are beside this file." \
  >usr/share/doc/waypost/copyright
for completion in bash:bash-completion/completions/waypost zsh:zsh/vendor-completions/_waypost \
  fish:fish/vendor_completions.d/waypost.fish; do
  path=usr/share/${completion#*:}
  mkdir -p "$(dirname "$path")"
  "$waypost" completions "${completion%%:*}" >"$path"
done
size=$(du -sk . | cut -f 1)

install -D -t DEBIAN "$source"/deploy/debian/*
echo /etc/waypost/waypost.toml >DEBIAN/conffiles
# dpkg-shlibdeps insists on a source package's control file.
touch "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O root/usr/bin/waypost)
version=$("$waypost" --version | cut -d ' ' -f 2 | tr - '~')
architecture=$(dpkg --print-architecture)
cat >DEBIAN/control <<CONTROL
Package: waypost
Version: $version
Architecture: $architecture
Maintainer: ${DEBFULLNAME:-Local build} <${DEBEMAIL:-root@localhost}>
Section: net
Priority: optional
Installed-Size: $size
Depends: ${libraries#shlibs:Depends=}, passwd
Recommends: ca-certificates
Description: relay and rendezvous node for peer-to-peer protocols
 Serves LocalBolt, OpenFile, PeerNet, Lifeline Mesh and Wolfpack, alone or in a cluster.
CONTROL

package=$directory/waypost_${version}_$architecture.deb
dpkg-deb --root-owner-group --build . "$package" >&2
echo "$package"
