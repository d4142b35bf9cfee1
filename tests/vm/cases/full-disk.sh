#!/bin/bash
# The server's disk fills during an upload. The old file stays whole, and the change goes once there is room.
. "$(dirname "$0")/lib.sh"
prepare
small_disk "$S"
server 'head -c 3M /dev/urandom >doc; head -c 5M /dev/urandom >filler'
before=$(md5sum <"$S"/doc)
begin
await 30 'my "cat doc" >/dev/null'
my 'head -c 5M /dev/urandom >doc; echo s >small'
st sync
same exit 4 $?
st problems
same "old content" "$before" "$(md5sum <"$S"/doc)"
no_litter
rm "$S"/filler
ok "sync with room" st sync
same "new content" "$(my 'md5sum <doc')" "$(md5sum <"$S"/doc)"
clean
no_litter
st events
exit 0
