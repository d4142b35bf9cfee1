#!/bin/bash
# Names and links that SMB treats differently. Each must reach the share or be a problem, and none may vanish.
. "$(dirname "$0")/lib.sh"
prepare
server 'echo low >case.txt; mkdir dir; echo x >dir/x'
begin
my 'cat case.txt dir/x' >/dev/null
st disconnect >/dev/null
NAMES=('a:b' 'a*b' 'a?b' 'dot.' 'space ' 'back\slash' 'quo"te' 'CON' 'Twin' 'twin' 'é' $'bad\xff' '😀')
for n in "${NAMES[@]}"; do me sh -c 'printf %s "$1" >"$0/$1"' "$W" "$n"; done
my 'mv case.txt CASE.txt; mv dir DIR; ln -s CASE.txt link; echo h >h1; ln h1 h2'
st reconnect
st problems
sleep 5
ls -bm "$S"
my 'ls -b' | xargs -d '\n'
for n in "${NAMES[@]}"; do same "content of $n" "$n" "$(me cat "$W/$n")"; done
same "case-only renames" "CASE.txt DIR" "$(find "$S" \( -iname case.txt -o -iname dir \) -printf '%f\n' | sort | xargs)"
same symlink CASE.txt "$(my 'readlink link')"
same "hard link" "h h" "$(cat "$S"/h1 "$S"/h2 | xargs)"
no_litter
st events | grep -v added
exit 0
