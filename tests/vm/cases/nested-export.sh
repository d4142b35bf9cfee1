#!/bin/bash
# The share has another file system below it, as with ZFS datasets on a NAS. The NFS client mounts that on demand.
. "$(dirname "$0")/lib.sh"
prepare
small_disk "$S"/sub
server 'echo top >top; echo doc >sub/doc'
begin
same "first read below" doc "$(my 'cat sub/doc')"
sleep 4
same "second read below" doc "$(my 'cat sub/doc')"
me ls "$M"/sub/ >/dev/null
sleep 4
st pin sub
same "after the bare mount was entered" doc "$(my 'cat sub/doc')"
# The kernel does this by itself after 500 idle seconds, and a reboot does too.
timeout 20 umount "$M"/sub
sleep 4
my 'ls sub'
sleep 4
st sync
nas cut
sleep 4
same "pinned file, offline" doc "$(my 'cat sub/doc')"
exit 0
