#!/bin/bash
# contrib/fstab's lines through real boots. Run it alone: boot.sh nfs|smb
#   1 set up   2 server reachable; shut down with unsent work and a hung upload   3 server unreachable; fsync, power cut
#   4 still unreachable; then the link returns and the automount must bring the share in with no command
. "$(dirname "$0")/lib.sh"
S=/srv/share/work W=/home/me/work
[ -e /var/failed ] && FAILED=1
keep() {
    ((FAILED)) && touch /var/failed
    sync -f /var/failed 2>/dev/null
}
booted() {
    echo "--- boot $VM_BOOT"
    ok "mounted at boot" grep -q " $W .*fuse.stashfs" /proc/self/mountinfo
    systemd-analyze blame | grep -E 'mount$|nas' | grep -E 'home|mnt|nas'
    st status
}
last_shutdown() { journalctl -b -1 -o short-monotonic | sed -n '/System is powering down/,$p' | grep -i -E 'power|stashfs|work|mnt|timed out|kill|Journal stopped' | cut -c1-190; }
case $VM_BOOT in
1)
    install -d -o me -g me $S $W
    server 'seq 9 >doc; echo c >cached; echo u >uncached'
    if [ "$1" = smb ]; then
        echo '//nas/team /mnt/nas cifs credentials=/etc/samba/team.credentials,uid=me,gid=me,echo_interval=10,noauto,x-systemd.automount,x-systemd.mount-timeout=10,_netdev 0 0'
    else
        echo 'nas:/srv/share /mnt/nas nfs hard,noauto,x-systemd.automount,x-systemd.mount-timeout=10,_netdev 0 0'
    fi >>/etc/fstab
    echo "work $W stashfs remote=/mnt/nas/work,setuid=me,nofail 0 0" >>/etc/fstab
    vm-reboot
    ;;
2)
    booted
    await 90 '[ $(link) = online ] && my "cat doc cached" >/dev/null'
    st events
    head -c 8M /dev/urandom >/var/big
    nas slow rate 8mbit
    my 'cp /var/big big'
    await 40 '[ "$(find $S -name ".stashfs-tmp*" -size +1M)" ]'
    nas cut
    touch /etc/nas-cut
    my 'sed -i s/^1$/mine/ doc'
    keep
    vm-reboot
    ;;
3)
    booted
    last_shutdown
    same "cached file" c "$(my 'cat cached')"
    same "unsent edit" mine "$(my 'head -1 doc')"
    same "stopped in good order" 1 "$(journalctl -b -1 -t stashfs | grep -c unmounted)"
    server 'sed -i s/^9$/them/ doc'
    keep
    sync
    my 'echo saved >tmp; sync tmp; mv tmp cached; sync .; echo fresh | dd of=new conv=fsync status=none; sync .'
    vm-power-cut
    ;;
4)
    booted
    same "fsynced saves" "saved fresh" "$(my 'cat cached new' | xargs)"
    sleep "${2:-40}"
    st status
    journalctl -b -o short-monotonic -u mnt-nas.mount -u mnt-nas.automount | tail -12
    rm /etc/nas-cut
    nas mend
    await 150 '[ $(st --json status | jq ".link == \"online\" and .pending == .problems") = true ]'
    clean
    same "on the share" "saved fresh mine 2 3 4 5 6 7 8 them" "$(
        cd $S || exit
        cat cached new doc | xargs
    )"
    ok big cmp /var/big $S/big
    no_litter
    st status
    st events
    journalctl -t stashfs -o cat
    exit $FAILED
    ;;
esac
