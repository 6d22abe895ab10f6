#!/usr/bin/env bash
# Runs a command with TMPDIR on a new file system, on the disk that memory_disk.cpp serves. Needs
# root. The command finds the loop device in JTX_DISK_DEVICE, and the disk's own files in
# JTX_DISK_FOLDER.
# Usage: tests/memory_disk/run.sh ext4|xfs|btrfs MEBIBYTES FLUSH_MICROSECONDS COMMAND...
set -euo pipefail

if (($# < 4)); then
    sed -n 's/^# Usage/Usage/p' "$0" >&2
    exit 2
fi
if ((EUID != 0)); then
    echo "Mounting the test disk takes root. Run this command with sudo." >&2
    exit 2
fi
case $1 in
    # Otherwise ext4 would finish its formatting in the background, during the run.
    ext4) package=e2fsprogs format=(-E nodiscard,lazy_itable_init=0,lazy_journal_init=0) ;;
    xfs) package=xfsprogs format=(-K) ;;
    btrfs) package=btrfs-progs format=(-K) ;;
    *) echo "The file system must be ext4, xfs or btrfs, not '$1'." >&2; exit 2 ;;
esac

project=$(realpath "$(dirname "$0")/../..")
server=$project/build/release/tests/memory_disk/jtx_memory_disk
(
    cd "$project"
    source cmake/setup.sh
    install_packages "${test_packages[@]}" libfuse3-dev "$package"
    [[ $server -nt tests/memory_disk/memory_disk.cpp ]] || build release jtx_memory_disk
)

top=$(mktemp -d)
export JTX_DISK_FOLDER=$top/served JTX_DISK_DEVICE=
clean_up() {
    ! mountpoint -q "$top/disk" || umount --lazy "$top/disk"
    [[ -z $JTX_DISK_DEVICE ]] || losetup --detach "$JTX_DISK_DEVICE"
    # The server ends once the loop device has let go of its file.
    ! mountpoint -q "$JTX_DISK_FOLDER" || umount --lazy "$JTX_DISK_FOLDER"
    rmdir "$top/disk" "$JTX_DISK_FOLDER" "$top"
}
mkdir "$top/disk" "$JTX_DISK_FOLDER"
trap clean_up EXIT

"$server" "$JTX_DISK_FOLDER" "$2" "$3"
JTX_DISK_DEVICE=$(losetup --find --show --sector-size 4096 "$JTX_DISK_FOLDER/disk")
"mkfs.$1" -q "${format[@]}" "$JTX_DISK_DEVICE" >/dev/null
mount -t "$1" -o nodiscard "$JTX_DISK_DEVICE" "$top/disk"
# PostgreSQL runs as another user.
chmod 755 "$top"
chmod 1777 "$top/disk"
TMPDIR=$top/disk "${@:4}"
