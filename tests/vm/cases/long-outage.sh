#!/bin/bash
# An outage of four minutes, which outlasts leases and sessions, begun in an upload. No command should be needed.
. "$(dirname "$0")/lib.sh"
prepare
server 'seq 9 >a'
head -c 8M /dev/urandom >/tmp/"$NAME"
begin
my 'cat a' >/dev/null
nas slow rate 8mbit
my "cp /tmp/$NAME up"
await 40 '[ "$(find $S -name ".stashfs-tmp*" -size +1M)" ]'
nas cut
nas fast
my 'sed -i s/^1$/mine/ a'
server 'sed -i s/^9$/them/ a'
sleep 240
st status
nas mend
await 180 '[ $(st --json status | jq ".link == \"online\" and .pending == .problems") = true ]'
clean
same merged "mine 2 3 4 5 6 7 8 them" "$(xargs <"$S"/a)"
ok uploaded cmp /tmp/"$NAME" "$S"/up
no_litter
st events
exit 0
