#!/bin/bash
# logind announces sleep during an upload to a server that has gone. No call of ours may be left to hold it up.
. "$(dirname "$0")/lib.sh"
# The image has no polkit, and without it logind lets only root delay sleep.
WHO=root
prepare
chmod 777 "$S"
head -c 12M /dev/urandom >"/tmp/$NAME"
# In place of the kernel's sleep, this notes which workers are left.
mkdir -p /run/systemd/system/systemd-suspend.service.d
printf '%s\n' '[Service]' 'ExecStart=' "ExecStart=/bin/sh -c 'sleep 2; pgrep -c stashfs-worker >/tmp/$NAME.workers; true'" \
    >/run/systemd/system/systemd-suspend.service.d/test.conf
systemctl daemon-reload
begin
await 30 'systemd-inhibit --list | grep -q stashfs'
nas slow rate 8mbit
my "cp /tmp/$NAME up"
await 40 '[ "$(find $S -name ".stashfs-tmp*" -size +1M)" ]'
nas cut
ok suspend systemctl suspend
await 30 '[ -s /tmp/$NAME.workers ]'
same "workers during sleep" 0 "$(cat "/tmp/$NAME.workers")"
nas mend
nas fast
await 150 'cmp -s /tmp/$NAME $S/up'
await 30 'systemd-inhibit --list | grep -q stashfs'
no_litter
exit 0
