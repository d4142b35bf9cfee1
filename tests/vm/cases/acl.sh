#!/bin/bash
# A file's own ACL, which lets one more user in. After our save it is what it is after a save on the bare mount.
. "$(dirname "$0")/lib.sh"
prepare
server 'for f in ours bare; do echo old >$f; chmod 600 $f; setfacl -m u:you:r $f; done'
begin
me sh -c "echo new >$M/bare"
my 'cat ours; echo new >ours'
ok sync st sync
same content new "$(cat "$S/ours")"
same ACL "$(getfacl -cp "$S/bare")" "$(getfacl -cp "$S/ours")"
no_litter
exit 0
