#!/bin/bash
# A git repository is worked on offline, and must be whole on the share afterwards.
. "$(dirname "$0")/lib.sh"
prepare
G='git -c user.name=me -c user.email=me@example.org -c safe.directory=*'
begin
my "set -f; git init -q -b main r; cd r; seq 9 >a; echo s >s.sh; chmod +x s.sh; $G add .; $G commit -qm one"
T=120 ok "first sync" st sync
sleep 4
my 'find r' >/dev/null
same "git status after the first sync" "" "$(my "set -f; cd r; $G status -s")"
nas cut
ok offline my "set -f; cd r; $G checkout -qb topic; echo b >b; $G add b; $G commit -qm two; $G checkout -q main; $G merge -q topic; $G gc -q"
nas mend
T=120 settle
st sync
clean
sleep 4
ok fsck server "set -f; cd r; $G fsck"
same log "two one" "$(server "set -f; cd r; $G log --format=%s" | xargs)"
same "git status here" "" "$(my "set -f; cd r; $G status -s")"
no_litter
st events | awk '{print $3}' | sort | uniq -c
exit 0
