#!/bin/bash
# contrib/fstab's automount with no network at all, so that each try fails at once. The share must come back by itself.
. "$(dirname "$0")/lib.sh"
prepare
server 'echo c >cached'
P=/mnt/auto$$ UNIT=mnt-auto$$
cp /etc/fstab /tmp/"$NAME".fstab
O=noauto,x-systemd.automount,x-systemd.mount-timeout=10,_netdev
if [ "$KIND" = smb ]; then
    echo "//nas/team $P cifs credentials=/etc/samba/team.credentials,uid=me,gid=me,$O 0 0"
else echo "nas:/srv/share $P nfs hard,$O 0 0"; fi >>/etc/fstab
M=$P/$NAME
systemctl daemon-reload
systemctl start $UNIT.automount
stash
await 40 'my "cat cached" >/dev/null'
me stashfs unmount "$W"
systemctl stop $UNIT.mount
sleep 11
sed -i '/ nas$/d' /etc/hosts
sed -i 's/^hosts:.*/hosts: files/' /etc/nsswitch.conf # as on a café's network: no such name
stash
my 'echo offline >>cached'
[ "${2:-}" = sync ] && {
    st sync
    st sync
} >/dev/null 2>&1
sleep 20
journalctl -o short-monotonic -u $UNIT.mount -u $UNIT.automount | grep -E 'request|limit|quickly' | cut -c1-150
echo '10.9.0.1 nas' >>/etc/hosts
same automount active "$(systemctl is-active $UNIT.automount)"
await 45 'grep -q offline $S/cached' || st reconnect
((FAILED)) || me stashfs unmount "$W"
systemctl stop $UNIT.automount $UNIT.mount
cp /tmp/"$NAME".fstab /etc/fstab
exit 0
