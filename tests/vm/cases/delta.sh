#!/bin/bash
# 20 KiB change in a large image. Where the server can copy, under 2% of the file crosses the link.
. "$(dirname "$0")/lib.sh"
MIB=500
on_link() { awk -F '[: ]+' 'NR > 2 && !/lo:/ { sub(/^ +/, ""); n += $2 + $10 } END { printf "%.0f", n }' /proc/net/dev; }
change() { my "dd if=/dev/urandom of=$1 bs=4k seek=$2 count=5 conv=notrunc status=none"; }
sent_as_delta() { # WHAT
    local before
    # Client and server have one disk here, and the server would wait for what the client has written.
    sync
    before=$(on_link)
    T=900 st sync
    bytes=$(($(on_link) - before))
    echo "  $1: $bytes bytes on the link, for $MIB MiB"
    ok "$1: the share has other content" cmp "$S/image" <(T=300 my 'cat image')
    if [ "$KIND" = nfs3 ]; then
        ok "$1: sent more than once" test "$bytes" -lt $((MIB * 1200000))
    else
        ok "$1: over 2% crossed the link" test "$bytes" -lt $((MIB * 20971))
    fi
}
prepare
T=300 server "head -c ${MIB}M /dev/urandom >image; touch -d '1 hour ago' image"
# An emulated machine that copies this much can stand still for seconds, and the server with it.
begin delay=3600,timeout=60
T=900 st pin image
exec 3<"$S/image"
old=$(cksum <"$S/image")
change image 3000
sent_as_delta "changed in place"
same "a reader of the old file" "$old" "$(cksum <&3)"
exec 3<&-
T=300 my 'cp image new; truncate -s -100000 new'
change new 77
my 'mv new image'
sent_as_delta "shortened, and saved by a rename"
clean
no_litter
exit 0
