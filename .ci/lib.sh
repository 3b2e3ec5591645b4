# shellcheck shell=bash
# Shared by the suites in this folder, which run from the repository's root.
set -euo pipefail

# Downloads and toolchains that outlive one run.
cache=${AMTD_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/amtd}
mkdir -p "$cache"

as_root() {
	if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# Installs those of the named Debian packages that are missing.
need_packages() {
	local package missing=()
	for package in "$@"; do
		dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
	done
	[ ${#missing[@]} -gt 0 ] || return 0
	as_root apt-get update -qq
	as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}
