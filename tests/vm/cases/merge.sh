#!/bin/bash
# Read, write, then an offline edit merged with colleagues' edits on the server's disk and through a second client.
. "$(dirname "$0")/lib.sh"
prepare
server 'for f in a b c d; do seq 9 >$f; done'
colleague
begin
same read "$(seq 9)" "$(my 'cat a b c d | tail -9')"
my 'echo new >new; mkdir dir; echo x >dir/x'
ok sync st sync
same "sent" "new x" "$(cat "$S"/new "$S"/dir/x | xargs)"
nas cut
my 'sed -i s/^1$/mine/ a b c d'
await 30 '[ $(link) = offline ]'
server 'sed s/^9$/them/ a >/tmp/$$; cat /tmp/$$ >a; sed -i s/^9$/them/ b'
desk 'sed s/^9$/them/ c >/tmp/$$; cat /tmp/$$ >c; sed -i s/^9$/them/ d'
nas mend
await 150 '[ $(st --json status | jq ".link == \"online\" and .pending == .problems") = true ]'
clean
st sync
for f in a b c d; do
    same "$f on the share" "mine 2 3 4 5 6 7 8 them" "$(xargs <"$S"/$f)"
    same "$f here" "mine 2 3 4 5 6 7 8 them" "$(my "xargs <$f")"
done
no_litter
exit 0
