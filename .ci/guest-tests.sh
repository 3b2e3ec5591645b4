# shellcheck shell=bash
# Runs tests of tests/fast_path in a guest (see .ci/guest), against the daemon at $work/amtd.
. openwrt/toolchain.sh

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# unpack_daemon ARCH: builds that OpenWrt package, and takes the daemon out of it.
unpack_daemon() {
	local version
	version=$(sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
	openwrt/build "$1"
	tar -xzOf "dist/amtd_${version}_$1.ipk" ./data.tar.gz | tar -xzO ./usr/sbin/amtd >"$work/amtd"
	chmod +x "$work/amtd"
}

# build_tests TARGET
build_tests() {
	tests=$(cross_cargo test "$1" --quiet --features demo --test fast_path --no-run \
		-Zbuild-std=std,panic_unwind --message-format json-render-diagnostics |
		sed -n 's/.*"executable":"\([^"]*fast_path-[^"]*\)".*/\1/p')
	# The tests look for the program where Cargo built it.
	built=$(realpath "$cross_output/$1/debug")
}

# run_tests MACHINE NAME...: runs those tests in a guest of their own, and fails unless all pass.
run_tests() {
	local machine=$1 script jit='export AMTD_EXPECT_JIT=1'
	shift
	script=$(mktemp -p "$work")
	# Debian builds this kernel for a processor that is older than its JIT needs.
	[ "$machine" != s390x ] || jit=
	cat >"$script" <<-END
		mkdir -p '$built' && ln -s /usr/bin/amtd '$built'
		$jit
		${tests##*/} --ignored --exact --color never $*
	END
	if ! .ci/guest "$machine" "$script" "$tests" "$work/amtd" 2>&1 | tee "$script.log" ||
		! grep -q "^test result: ok. $# passed" "$script.log"; then
		echo "On $machine, not all of these $# tests passed: $*" >&2
		return 1
	fi
}
