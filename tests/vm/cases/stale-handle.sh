#!/bin/bash
# Online, a colleague saves by rename (sed -i, most editors) as we save. It must merge with no command.
. "$(dirname "$0")/lib.sh"
prepare
server 'seq 9 >f'
colleague
begin
my 'cat f' >/dev/null
me sh -c "echo mine >>$W/f; cd $C; sed -i s/^1$/them/ f"
await 25 '[ "$(xargs <$S/f)" = "them 2 3 4 5 6 7 8 9 mine" ]'
clean
exit 0
