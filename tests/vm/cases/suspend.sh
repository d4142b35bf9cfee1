#!/bin/bash
# The link dies in a background upload, and stashfs has gone offline. sync(1) and suspend must not wait for the share.
. "$(dirname "$0")/lib.sh"
prepare
server 'echo c >cached'
head -c 8M /dev/urandom >/tmp/"$NAME"
begin
my 'cat cached' >/dev/null
nas slow rate 8mbit
my "cp /tmp/$NAME up"
await 40 '[ "$(find $S -name ".stashfs-tmp*" -size +1M)" ]'
nas cut
await 30 '[ $(link) = offline ]'
sleep 5
ends() { # WHAT SECONDS COMMAND, which may be beyond the reach of any signal
    sh -c "$3" &
    local pid=$! t=$SECONDS
    while [ -d /proc/$pid ] && ((SECONDS - t < $2)); do sleep 1; done
    if [ -d /proc/$pid ]; then bad "$1 still hangs after $2 s: $(awk '{ print $2 }' /proc/$pid/stack)"; else
        wait $pid || bad "$1 failed"
        echo "  $1: $((SECONDS - t)) s"
    fi
}
echo freezer >/sys/power/pm_test
dmesg -C
echo 0 >/sys/power/sync_on_suspend
ends "freezing alone" 40 'echo freeze >/sys/power/state'
dmesg | grep -A2 'refusing to freeze'
echo 1 >/sys/power/sync_on_suspend
ends sync 15 'exec sync'
ends suspend 25 'echo freeze >/sys/power/state'
nas mend
nas fast
wait
settle
clean
ok uploaded cmp /tmp/"$NAME" "$S"/up
no_litter
exit 0
