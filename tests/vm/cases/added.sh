#!/bin/bash
# `stashfs add`, then a login with the server out of reach. The released user unit mounts a name with a dash beside it. Run it alone.
. "$(dirname "$0")/lib.sh"
S=/srv/share/my-team W=/home/me/my-team
session() { me env XDG_RUNTIME_DIR=/run/user/1000 "$@"; }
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
    ok add session stashfs add /mnt/nas/my-team --pin .
    me sh -c 'install -Dm644 /vm/cases/stashfs@.service ~/.config/systemd/user/stashfs@.service; mkdir ~/old-way
        echo OPTIONS=remote=/mnt/nas/my-team >~/.config/stashfs/old-way.conf'
    ok enable session systemctl --user enable stashfs@old-way
    nas cut
    touch /etc/nas-cut
    my 'echo offline >>cached'
    ((FAILED)) && exit 1
    vm-reboot
    ;;
2)
    await 90 'my "cat cached" 2>/dev/null'
    same unsent "c offline" "$(my 'xargs <cached')"
    same unit active "$(session systemctl --user is-active 'stashfs-share@home-me-my\x2dteam')"
    nas mend
    await 150 'grep -q offline $S/cached'
    await 90 'me grep -q offline /home/me/old-way/cached'
    ok remove session stashfs remove $W
    same "left at login" stashfs@old-way.service "$(ls /home/me/.config/systemd/user/default.target.wants)"
    exit $FAILED
    ;;
esac
