#!/bin/bash
# One entry that we may not look into must not spoil its directory.
. "$(dirname "$0")/lib.sh"
prepare
server 'echo a >a'
install -d -m 700 "$S"/private
install -m 600 /etc/hostname "$S"/secret
install -d -m 744 "$S"/noexec
touch "$S"/noexec/x
server 'ln -s nowhere dangling; ln -s /etc/hostname outside; ln -s a inside'
begin
echo "bare: $(me ls "$M" | xargs)"
same listing "$(me ls "$M" | xargs)" "$(my ls | xargs)"
same read a "$(my 'cat a')"
my 'cat secret; ls private'
st pin .
echo "pin: $?"
st status
same link online "$(link)"
exit 0
