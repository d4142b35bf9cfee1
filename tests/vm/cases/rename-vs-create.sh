#!/bin/bash
# We rename a file onto a name that we removed earlier, and that a colleague has just used again.
. "$(dirname "$0")/lib.sh"
prepare
server 'echo a >a; echo b >b'
colleague
begin
my 'cat a b; rm b' >/dev/null
st sync
st disconnect >/dev/null
my 'mv a b'
desk 'echo precious >b'
sleep 10
st reconnect
ok "the colleague's new file is gone from the share" grep -rq precious "$S"
((FAILED)) && st log b
exit 0
