#!/bin/bash
# A file is edited and given a new mode before it is sent. The share must get both.
. "$(dirname "$0")/lib.sh"
prepare
server 'echo old | tee private script >/dev/null'
begin
my 'cat private script' >/dev/null
st disconnect >/dev/null
my 'chmod 600 private; echo secret >>private; echo new >>script; chmod 755 script'
st reconnect
st events | grep metadata
same "modes on the share" "600 755" "$(stat -c %a "$S"/private "$S"/script | xargs)"
echo "here: $(my 'stat -c %a private script' | xargs)"
exit 0
