#!/bin/bash
# Permission denied on the server: a directory, and a file that was made read-only while we were away.
. "$(dirname "$0")/lib.sh"
prepare
server 'mkdir locked; echo old >locked/f; echo old >ro; echo old >plain'
begin
my 'cat locked/f ro plain' >/dev/null
st disconnect >/dev/null
my 'echo mine | tee locked/f locked/new ro plain >/dev/null'
chown -R root:root "$S"/locked "$S"/ro
chmod 755 "$S"/locked
chmod 644 "$S"/locked/f
chmod 444 "$S"/ro
me sh -c "echo bare >$M/ro"
st reconnect
same exit 4 $?
st problems
ls -l "$S"
same "unrelated file" mine "$(cat "$S"/plain)"
same "locked file" old "$(cat "$S"/locked/f)"
same "a file that the server made read-only" old "$(cat "$S"/ro)"
no_litter
chown -R me:me "$S"/locked "$S"/ro
chmod u+w "$S"/ro
ok "sync afterwards" st sync
clean
no_litter
exit 0
