# shellcheck shell=sh
# Sourced by the other scripts: finds what is missing and installs it.

as_root() {
    if [ "$(id -u)" = 0 ]; then
        "$@"
    else
        echo "Running through sudo: $*" >&2
        sudo "$@"
    fi
}

# need PROGRAM:PACKAGE...  A PROGRAM may be several places, separated by commas. The packages are Debian's.
need() {
    missing=
    for pair; do
        found=
        for program in $(echo "${pair%:*}" | tr , ' '); do
            case $program in
            /*) if [ -e "$program" ]; then found=yes; fi ;;
            *) if PATH=$PATH:/usr/sbin:/sbin command -v "$program" >/dev/null; then found=yes; fi ;;
            esac
        done
        [ "$found" ] || missing="$missing ${pair##*:}"
    done
    [ "$missing" ] || return 0
    if ! command -v apt-get >/dev/null; then
        echo "Install your system's equivalents of these Debian packages, and run this again:$missing" >&2
        exit 1
    fi
    echo "Installing:$missing" >&2
    # Two scripts may run side by side, and apt does not wait for its turn.
    as_root flock scripts/needs.sh apt-get update -qq
    # shellcheck disable=SC2086 # One word for each package.
    as_root flock scripts/needs.sh env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends $missing
}

need_rust() {
    PATH=$PATH:${CARGO_HOME:-${HOME:-}/.cargo}/bin
    if ! command -v cargo >/dev/null; then
        echo "Rust is missing: see https://rustup.rs" >&2
        exit 1
    fi
}

# What building and mounting take. SQLite and zstd are compiled from C.
need_basics() {
    need_rust
    need cc:build-essential fusermount3:fuse3 "$@"
    if [ ! -c /dev/fuse ] && ! as_root modprobe fuse; then
        echo "/dev/fuse is missing. In a container, add: --device /dev/fuse --cap-add SYS_ADMIN" >&2
        exit 1
    fi
}
