#!/bin/sh
# Runs `pnlsca` with the kernels that the image holds. With --compile, makes those kernels.
set -eu
umask 007  # the next start may run as another user of the group
baked=$(dirname "$(dirname "$0")")/kernels

# Numba keys its cache on the exact processor. Naming a family instead lets one build serve every x86 with AVX2.
if [ -z "${NUMBA_CPU_NAME:-}" ] && grep -qw avx2 /proc/cpuinfo; then
    export NUMBA_CPU_NAME=x86-64-v3 NUMBA_CPU_FEATURES=
fi

if [ "${1:-}" = --compile ]; then
    NUMBA_CACHE_DIR=$baked python -P -c 'from service.task import warm_up; warm_up()'
    date +%s%N >"$baked/build"
    exec chmod -R a+rX "$baked"
fi

# Kubernetes replaces the image's value where a Service is named pnlsca-worker.
case ${PNLSCA_WORKER_PORT:-} in *://*) export PNLSCA_WORKER_PORT=8000 ;; esac

# Numba ignores a cache that it cannot write to, and the root may be read-only. The copy is made once for each build,
# because it also comes to hold what another processor had to compile.
cache=$PNLSCA_DATA_DIR/cache
build=$(cat "$baked/build")
export NUMBA_CACHE_DIR="$cache/kernels/$build" MPLCONFIGDIR="$cache/matplotlib" TMPDIR="$cache/tmp"
mkdir -p "$cache/kernels" "$MPLCONFIGDIR" "$TMPDIR"
if [ ! -d "$NUMBA_CACHE_DIR" ]; then
    find "$cache/kernels" -mindepth 1 -maxdepth 1 ! -name "$build" -exec rm -rf {} + || true
    copy=$(mktemp -d)
    cp -R "$baked/." "$copy"
    chmod -R g=u "$copy"
    mv -T "$copy" "$NUMBA_CACHE_DIR" || rm -rf "$copy"  # another container on this volume was first
fi
exec pnlsca "$@"
