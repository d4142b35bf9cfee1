#!/bin/bash
# A colleague saves as vim and emacs do (old file moved aside) early in our slow upload of the same file.
. "$(dirname "$0")/lib.sh"
prepare
server 'seq 100000 >f'
colleague
begin
my 'cat f' >/dev/null
nas slow rate 400kbit
my 'sed -i s/^50000$/mine/ f'
await 60 '[ "$(find $S -name ".stashfs-tmp*" -size +0)" ]'
desk 'mv f f~; (echo precious; seq 100000) >f'
t=$SECONDS
await 90 '[ -z "$(find $S -name ".stashfs-tmp*")" ]'
echo "  our upload ended $((SECONDS - t)) s after their save"
nas fast
st sync
ok "the colleague's save is gone from the share" grep -rq precious "$S"
((FAILED)) && st log f
exit 0
