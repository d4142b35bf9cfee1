#!/bin/bash
# We delete a file during an outage of 15 s, in which a colleague saves it as vim and emacs do.
. "$(dirname "$0")/lib.sh"
prepare
server 'mkdir d; seq 9 >d/f'
colleague
begin
my 'cat d/f' >/dev/null
nas cut
desk 'mv d/f d/f~; echo precious >d/f'
my 'rm d/f'
sleep 12
echo "  link: $(link)"
nas mend
settle
ok "the colleague's save is gone from the share" grep -rq precious "$S"
((FAILED)) && st log d/f
exit 0
