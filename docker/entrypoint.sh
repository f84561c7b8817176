#!/bin/sh
# Runs `pnlsca` with the kernels that the image holds. With --compile, makes those kernels.
set -eu
baked=$(dirname "$(dirname "$0")")/kernels

# Numba keys its cache on the exact processor. Naming a family instead lets one build serve every x86 with AVX2.
if [ -z "${NUMBA_CPU_NAME:-}" ] && grep -qw avx2 /proc/cpuinfo; then
    export NUMBA_CPU_NAME=x86-64-v3 NUMBA_CPU_FEATURES=
fi

if [ "${1:-}" = --compile ]; then
    NUMBA_CACHE_DIR=$baked python -P -c 'from service.task import warm_up; warm_up()'
    exec chmod -R a+rX "$baked"
fi

# Numba ignores a cache that it cannot write to, and the root may be read-only.
export NUMBA_CACHE_DIR="$PNLSCA_DATA_DIR/cache/kernels" MPLCONFIGDIR="$PNLSCA_DATA_DIR/cache/matplotlib"
export TMPDIR="$PNLSCA_DATA_DIR/cache/tmp"
mkdir -p "$NUMBA_CACHE_DIR" "$MPLCONFIGDIR" "$TMPDIR"
cp -Rf "$baked/." "$NUMBA_CACHE_DIR"
exec pnlsca "$@"
