#!/bin/bash
# We append to a colleague's group-writable file. As on the bare mount, it should stay theirs.
. "$(dirname "$0")/lib.sh"
prepare
as you sh -c "cd $S; umask 2; echo old >shared; echo old >bare"
begin
me sh -c "echo mine >>$M/bare"
my 'echo mine >>shared'
st sync
ls -l "$S"
st events
same owner you "$(stat -c %U "$S"/shared)"
exit 0
