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

# from_conda NAME=VERSION REMEDY: installs that package from conda-forge into the cache, and puts
# its programs first on PATH. REMEDY tells someone who has no micromamba what to do instead.
from_conda() {
	local root=$cache/conda
	local folder=$root/envs/${1/=/-}
	if [ ! -e "$folder/complete" ]; then
		if ! command -v micromamba >/dev/null; then
			echo "This check needs ${1/=/ }. Either $2, or install micromamba, which will fetch it." >&2
			exit 1
		fi
		echo "Fetching ${1/=/ } into $cache" >&2
		rm -rf "$folder"
		micromamba create --yes --quiet --root-prefix "$root" --prefix "$folder" \
			--override-channels --channel conda-forge "$1"
		touch "$folder/complete"
	fi
	PATH=$folder/bin:$PATH
}

# need_program NAME VERSION: takes the one on PATH, whatever its version, or else conda-forge's.
need_program() {
	command -v "$1" >/dev/null || from_conda "$1=$2" "put $1 on PATH"
}
