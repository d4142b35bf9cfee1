#!/bin/bash
# A boot from fstab with the server cut off. Cached files are there, and the work is sent once the server is back.
. "$(dirname "$0")/lib.sh"
S=/srv/share/work W=/home/me/work
case $VM_BOOT in
1)
    install -d -o me -g me "$S" "$W"
    server 'seq 9 >doc'
    echo 'nas:/srv/share /mnt/nas nfs hard,noauto,x-systemd.automount,x-systemd.mount-timeout=10,_netdev 0 0' >>/etc/fstab
    echo "work $W stashfs remote=/mnt/nas/work,setuid=me,nofail 0 0" >>/etc/fstab
    systemctl daemon-reload
    systemctl start mnt-nas.automount home-me-work.mount
    await 60 'my "cat doc" >/dev/null' || exit 1
    nas cut
    touch /etc/nas-cut
    vm-reboot
    ;;
2)
    ok "mounted at boot" grep -q " $W .*fuse.stashfs" /proc/self/mountinfo
    ok "an edit with no server" my 'sed -i s/^1$/mine/ doc'
    server 'sed -i s/^9$/them/ doc'
    nas mend
    await 150 'grep -q mine $S/doc'
    same "on the share" "mine 2 3 4 5 6 7 8 them" "$(xargs <"$S/doc")"
    exit "$FAILED"
    ;;
esac
