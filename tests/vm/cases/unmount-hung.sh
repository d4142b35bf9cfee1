#!/bin/bash
# Unmounting and mounting again while an upload hangs on the dead share.
. "$(dirname "$0")/lib.sh"
prepare
server 'echo cached >cached'
head -c 8M /dev/urandom >/tmp/"$NAME"
begin
my 'cat cached' >/dev/null
nas slow rate 8mbit
my "cp /tmp/$NAME up"
await 40 '[ "$(find $S -name ".stashfs-tmp*" -size +1M)" ]'
nas cut
quick 5000 unmount me stashfs unmount "$W"
quick 5000 mount me stashfs mount "$M" "$W"
quick 2500 "cached read" my 'cat cached'
my 'echo more >>up'
echo more >>/tmp/"$NAME"
sleep 20
nas mend
nas fast
settle
clean
ok uploaded cmp /tmp/"$NAME" "$S"/up
sleep 3
no_litter
exit 0
