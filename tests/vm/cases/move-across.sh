#!/bin/bash
# A file is moved into another file system below the share. Here that is a rename, which the share cannot do.
. "$(dirname "$0")/lib.sh"
prepare
small_disk "$S"/sub
server 'echo top >top'
begin
me ls "$M"/sub/
my 'mv top sub/top'
ok sync st sync
same moved "$S"/sub/top "$(find "$S" -type f)"
exit 0
