#!/bin/bash
# We replace, rename and delete files that a colleague's program has open.
. "$(dirname "$0")/lib.sh"
prepare
server 'for f in edit move gone; do seq 9 >$f; done'
colleague
begin
my 'cat edit move gone' >/dev/null
if [[ $KIND = smb* ]]; then # smbclient's open denies deletion, as most Windows programs do
    (
        for line in "cd $NAME" 'open edit' 'open move' 'open gone'; do
            sleep 3
            echo "$line"
        done
        sleep 20
    ) | nsenter --net=/run/netns/desk smbclient -U you%test //nas/team &
else desk 'exec 3<edit 4<move 5<gone; sleep 30' & fi
sleep 15
my 'echo mine >>edit; mv move moved; rm gone'
st sync
st problems
ls -la "$S"
same "link" online "$(link)"
ok "edit is still on the share" test -s "$S"/edit
wait
sleep 40
echo "40 s after the close, with no command:"
st status | head -3
ok sync st sync
clean
same share "edit moved" "$(cd "$S" && shopt -s dotglob && echo *)"
same edit mine "$(tail -1 "$S"/edit)"
st events | grep -v added
exit 0
