#!/bin/bash
# contrib/systemd/stashfs@.service, set up as its first lines say, with the server out of reach at the second boot. Run it alone.
. "$(dirname "$0")/lib.sh"
S=/srv/share/work W=/home/me/work
user() { me env XDG_RUNTIME_DIR=/run/user/1000 systemctl --user "$@"; }
case $VM_BOOT in
1)
    install -d -o me -g me $S
    server 'echo c >cached'
    mkdir /mnt/nas
    echo 'nas:/srv/share /mnt/nas nfs hard,noauto,x-systemd.automount,x-systemd.mount-timeout=10,_netdev 0 0' >>/etc/fstab
    systemctl daemon-reload
    systemctl start mnt-nas.automount
    loginctl enable-linger me
    systemctl start user@1000
    me sh -c 'install -Dm644 /vm/cases/stashfs@.service ~/.config/systemd/user/stashfs@.service; mkdir -p ~/work ~/.config/stashfs
        echo OPTIONS=remote=/mnt/nas/work >~/.config/stashfs/work.conf'
    ok enable user enable --now stashfs@work
    await 60 'my "cat cached"'
    pid=$(user show -P MainPID stashfs@work)
    echo "main pid $pid: $(cat /proc/"$pid"/comm)"
    ((pid)) && kill -9 "$pid"
    sleep 8
    await 40 'my "cat cached"'
    user status stashfs@work | head -20
    nas cut
    touch /etc/nas-cut
    my 'echo offline >>cached'
    ((FAILED)) && exit 1
    vm-reboot
    ;;
2)
    await 90 'my "cat cached" 2>/dev/null'
    same unsent "c offline" "$(my 'xargs <cached')"
    same "stopped in good order" yes "$(journalctl -b -1 -t stashfs | grep -q unmounted && echo yes)"
    nas mend
    await 150 'grep -q offline $S/cached'
    journalctl -t stashfs -o cat
    exit $FAILED
    ;;
esac
