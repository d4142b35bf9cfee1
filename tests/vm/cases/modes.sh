#!/bin/bash
# chmod and mtime, which SMB ignores or rounds. Our own upload must not come back as a change.
. "$(dirname "$0")/lib.sh"
prepare
begin
my 'echo s >script; chmod 755 script; echo p >private; chmod 600 private; echo t >dated; touch -d "2020-02-03 04:05:06.123456789" dated; echo n >plain; mkdir d; echo r >ro; chmod 444 ro'
show() { my 'stat -c "%n %a %U %y" script private dated plain ro'; }
before=$(show)
ok sync st sync
sleep 5
my ls >/dev/null
sleep 1
(
    cd "$S" || exit
    stat -c 'share: %n %a %U %y' -- *
)
same "modes and times here" "$before" "$(show)"
same "changes seen" "" "$(st events | grep updated)"
my 'chmod 644 ro; echo again >>ro; echo again >>script'
ok "second sync" st sync
same ro "r again" "$(xargs <"$S"/ro)"
st events
clean
no_litter
exit 0
