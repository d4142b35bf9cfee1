#!/bin/bash
# The export is withdrawn, then given back. Nothing may look deleted, and the edit must go by itself afterwards.
. "$(dirname "$0")/lib.sh"
prepare
server 'mkdir d; seq 9 >a; echo b >d/b'
begin
my 'cat a d/b' >/dev/null
if [[ $KIND = smb* ]]; then
    off() {
        echo 'available = no' >>/etc/samba/smb.conf
        nas run smbcontrol all reload-config
        nas run smbcontrol smbd close-share team
    }
    on() {
        sed -i '/^available/d' /etc/samba/smb.conf
        nas run smbcontrol all reload-config
    }
else
    off() {
        nas run exportfs -ua
        nas run exportfs -f
    }
    on() { nas run exportfs -r; }
fi
off
my 'echo mine >>a; echo n >new'
sleep 10
same "files while withdrawn" "a d new b" "$(my 'ls; cat d/b' | xargs)"
st status
on
await 120 '[ $(st --json status | jq ".link == \"online\" and .pending == .problems") = true ]'
((FAILED)) && { me ls "$M" >/dev/null || echo "NOTE: the bare mount has not recovered either"; }
clean
same sent "mine n" "$(tail -qn1 "$S"/a "$S"/new | xargs)"
no_litter
exit 0
