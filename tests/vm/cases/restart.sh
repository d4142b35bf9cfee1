#!/bin/bash
# The server stops and starts again, once between changes and once in an upload. No command should be needed.
. "$(dirname "$0")/lib.sh"
prepare
server 'seq 9 >a'
head -c 8M /dev/urandom >/tmp/"$NAME"
begin
my 'cat a' >/dev/null
[[ $KIND = smb* ]] && P=smb || P=nfs
drained='[ $(st --json status | jq ".link == \"online\" and .pending == .problems") = true ]'
nas "$P"-stop
my 'sed -i s/^1$/mine/ a'
server 'sed -i s/^9$/them/ a'
sleep 12
echo "  link: $(link)"
nas "$P"-start
await 150 "$drained"
clean
same merged "mine 2 3 4 5 6 7 8 them" "$(xargs <"$S"/a)"
nas slow rate 8mbit
my "cp /tmp/$NAME up"
await 40 '[ "$(find $S -name ".stashfs-tmp*" -size +1M)" ]'
nas "$P"-stop
nas "$P"-start
nas fast
await 150 "$drained"
clean
ok uploaded cmp /tmp/"$NAME" "$S"/up
no_litter
st events | grep -v added
exit 0
