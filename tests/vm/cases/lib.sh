# shellcheck shell=bash
# Sourced by every case. Its first argument is the kind of share: nfs4, nfs3, soft, smb (uid=me) or smbroot (defaults).
#   $S  the case's directory on the server's disk     $M  the same through the laptop's kernel mount
#   $C  the same through a colleague's kernel mount   $W  the stashfs mount, made and used by the user "me"
KIND=${1:-nfs4} NAME=$(basename "$0" .sh)-${1:-nfs4}-$$ FAILED=0 WHO=me
S=/srv/share/$NAME M=/mnt/$NAME/$NAME C=/mnt/$NAME.desk/$NAME W=/home/me/$NAME
[ "$KIND" = smbroot ] && WHO=root
[ -e /usr/local/bin/nas ] || bash "$(dirname "$0")/nas" install
[ -e /run/nas.pid ] || systemctl start nas
cd /

as() { timeout -k 2 "${T:-60}" setpriv --reuid "$1" --regid "$1" --init-groups env HOME=/home/"$1" "${@:2}"; }
me() { as $WHO "$@"; }
my() { me sh -c "cd $W && $1"; }                 # a shell command in the stashfs mount
server() { as me sh -c "umask 2; cd $S && $1"; } # on the server's disk
desk() { as me sh -c "umask 2; cd $C && $1"; }   # through the second client
st() { me stashfs -C "$W" "$@"; }
link() { st --json status | jq -r .link; }
now() { echo $((${EPOCHREALTIME/./} / 1000)); }
bad() {
    echo "FAIL: $*"
    FAILED=1
}
ok() { "${@:2}" || bad "$1"; }
same() { [ "$2" = "$3" ] || bad "$1: expected [$2], got [$3]"; }
quick() {
    local t
    t=$(now)
    "${@:3}" >/dev/null || bad "$2: exit $?"
    t=$(($(now) - t))
    echo "  $2: $t ms"
    ((t <= $1)) || bad "$2 took $t ms"
}
await() {
    local t=$SECONDS
    until eval "$2"; do
        ((SECONDS - t < $1)) || {
            bad "not within $1 s: $2"
            return 1
        }
        sleep .5
    done
    echo "  after $((SECONDS - t)) s: $2"
}
settle() { await "${1:-150}" 'st sync >/dev/null 2>&1; [ $? != 3 ]'; }
no_litter() { same "hidden files on the share" "" "$(find "$S" -name '.stashfs*' -o -name '.nfs*' -o -name '.__smb*' -o -name 'cifs*' -o -name 'recovered*')"; }
clean() { same "pending, conflicts, problems" "0 0 0" "$(st --json status | jq -r '"\(.pending) \(.conflicts) \(.problems)"')"; }

kernel_mount() { # MOUNTPOINT [MORE OPTIONS]; $VIA goes in front
    mkdir -p "$1"
    case $KIND in
    nfs4) set -- "$1" nfs nas:/srv/share "vers=4.2,hard${2:-}" ;;
    nfs3) set -- "$1" nfs nas:/srv/share "vers=3,hard${VIA:+,nolock}${2:-}" ;;
    soft) set -- "$1" nfs nas:/srv/share "vers=4.2,soft,timeo=10,retrans=2${2:-}" ;;
    smb) set -- "$1" cifs //nas/team "credentials=/etc/samba/team.credentials,uid=me,gid=me${2:-}" ;;
    smbroot) set -- "$1" cifs //nas/team "credentials=/etc/samba/team.credentials${2:-}" ;;
    esac
    # shellcheck disable=SC2086 # VIA is a command with its arguments, or nothing.
    timeout 90 ${VIA:-} mount -t "$2" -o "$4" "$3" "$1" || {
        echo "RIG: cannot mount $3"
        exit 99
    }
}
on_desk() {
    hostname desk
    exec "$@"
}
colleague() { VIA="nsenter --net=/run/netns/desk unshare -u bash -c on_desk\${IFS}\"\$@\" -" kernel_mount "/mnt/$NAME.desk" "$([[ $KIND = smb* ]] && echo ,uid=me)"; }
export -f on_desk
stash() { me stashfs mount "$M" "$W" ${1:+-o "$1"} || {
    bad "stashfs mount"
    exit 1
}; }
prepare() {
    BEGAN=$(date '+%F %T')
    install -d -o me -g me -m 2775 "$S"
    install -d -o $WHO -g $WHO "$W"
    trap finish EXIT
}
begin() {
    kernel_mount "/mnt/$NAME" "${MOPT:-}"
    stash "${1:-}"
}
finish() {
    local code=$?
    ((FAILED)) && {
        echo "-- status, events, journal"
        T=10 st status
        T=10 st problems
        T=10 st events | tail -"${TAIL:-15}"
        journalctl -t stashfs --since "$BEGAN" -o cat | tail -"${TAIL:-15}"
    }
    nas mend
    nas fast 2>/dev/null
    T=20 me stashfs unmount "$W" >/dev/null 2>&1
    timeout -k 1 20 umount -l "/mnt/$NAME" "/mnt/$NAME.desk" 2>/dev/null
    rm -rf --one-file-system "$S"
    mountpoint -q "$W" || rm -rf "$W"
    ((FAILED || code)) && {
        echo "== FAILED $NAME ($SECONDS s)"
        exit $((code == 99 ? 99 : 1))
    }
    echo "== passed $NAME ($SECONDS s)"
    exit 0
}
small_disk() { # DIR: another file system of 12 MiB there, exported as well
    truncate -s 12M /tmp/"$NAME".img
    mkfs.ext4 -q -m0 /tmp/"$NAME".img
    mkdir -p "$1" /etc/exports.d
    mount -o loop /tmp/"$NAME".img "$1"
    rmdir "$1/lost+found"
    chown me:me "$1"
    echo "$1 10.9.0.0/16(rw,sync,no_subtree_check,nohide,fsid=$$)" >/etc/exports.d/small.exports
    nas run exportfs -r
    nas run exportfs -f
    sleep 2
    # shellcheck disable=SC2064 # The directory is known only now.
    trap "(finish); code=\$?; rm /etc/exports.d/small.exports; nas run exportfs -r; umount -l $1; exit \$code" EXIT
}
