#!/usr/bin/env bash
# Checks of the C++ kernels that are too slow, or need too many tools, for CI. Run them after changing one.
#
#   tests/native/check.sh fuzz [SECONDS]   libFuzzer under AddressSanitizer and UBSan (clang, libclang-rt-dev)
#   tests/native/check.sh wide             vectors of 16 lanes, as for AVX-512, on any processor (g++)
#   tests/native/check.sh arm              a cross-compiled aarch64 build (g++-aarch64-linux-gnu, qemu-user)
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
native=$here/../../aircomp_jax/decoders/_native
work=$(mktemp -d)
sources=("$here/fuzz.cc" "$native"/{jobs,baseline,avx2,avx512}.cc)
flags=(-std=c++17 -ffp-contract=off -Wno-psabi -DKEEP_LOOPS -I"$native" -o "$work/run")
cd "$work"

case ${1:-} in
  fuzz)
    clang++ "${flags[@]}" -O1 -g1 -fno-unroll-loops -fsanitize=fuzzer,address,undefined -fno-sanitize-recover=all "${sources[@]}"
    echo "Findings are kept in $work."
    ./run -max_total_time="${2:-600}" -max_len=512 -timeout=30 ;;
  wide)
    g++ "${flags[@]}" -O1 -fsanitize=address,undefined -fno-sanitize-recover=all -DBASELINE_LANES=16 -DRANDOM_INPUTS=3000 "${sources[@]}"
    ./run ;;
  arm)
    headers=$("${PYTHON:-$here/../../.venv/bin/python}" -c 'import jax; print(jax.ffi.include_dir())')
    aarch64-linux-gnu-g++ "${flags[@]}" -c -DSOURCE_DIGEST=0 -isystem "$headers" "$native/handlers.cc"
    aarch64-linux-gnu-g++ "${flags[@]}" -O2 -static -DRANDOM_INPUTS=1000 "${sources[@]}"
    qemu-aarch64 ./run ;;
  *) sed -n '2,6s/^# \?//p' "$here/check.sh"; exit 2 ;;
esac
rm -r "$work"
