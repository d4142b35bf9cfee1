#!/bin/bash
# The link is black-holed during a listing, a fetch, an upload and a rename. Cached work stays quick; nothing is lost.
. "$(dirname "$0")/lib.sh"
prepare
server 'echo cached >cached; mkdir many; (cd many; seq 400 | xargs touch); head -c 12M /dev/urandom >big; mkdir d; echo r >d/r'
head -c 12M /dev/urandom >/tmp/"$NAME"
begin
my 'cat cached d/r' >/dev/null
responsive() {
    quick 2500 "$1: cached read" my 'cat cached'
    quick 2500 "$1: cached write" my "echo $1 >>cached"
    quick 2500 "$1: status" st status
    await 30 '[ $(link) = offline ]'
}
back() {
    nas mend
    nas fast 2>/dev/null
    settle
    clean
}
for what in ${2:-list fetch upload rename}; do case $what in
    list)
        nas slow delay 300ms
        (my 'ls many | wc -l') &
        sleep 1
        nas cut
        responsive list
        wait $!
        back
        same listing 400 "$(my 'ls many | wc -l')"
        ;;
    fetch)
        nas slow rate 8mbit
        (
            my 'md5sum big'
            echo "  reader ended with $? at $SECONDS s"
        ) &
        sleep 4
        nas cut
        echo "  cut at $SECONDS s"
        responsive fetch
        wait $!
        back
        same fetched "$(md5sum <"$S"/big)" "$(my 'md5sum <big')"
        ;;
    upload)
        nas slow rate 8mbit
        my "cp /tmp/$NAME up"
        await 40 '[ "$(find $S -name ".stashfs-tmp*" -size +2M)" ]'
        nas cut
        responsive upload
        back
        ok uploaded cmp /tmp/"$NAME" "$S"/up
        ;;
    rename)
        nas slow delay 200ms
        my 'mv d e'
        await 40 '[ -e $S/e ]'
        nas cut
        responsive rename
        back
        same renamed "$S/e/r" "$(find "$S" -name r)"
        ;;
    esac done
same cached "cached ${2:-list fetch upload rename}" "$(xargs <"$S"/cached)"
no_litter
st events | grep -v -E 'online|added'
exit 0
