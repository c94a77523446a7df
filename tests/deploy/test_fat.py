"""Making a FAT filesystem's root folder small, judged by another implementation: FatFs."""

import random

from evencell.deploy import fat

SIZE = 64 * 1024


def shrunk(volume):
    changes = fat.with_small_root(lambda number: bytes(volume[512 * number : 512 * (number + 1)]))
    for number, data in changes.items():
        volume[512 * number : 512 * (number + 1)] = data
    return changes


def test_every_file_and_folder_stays_and_14_kib_more_can_be_written():
    dice = random.Random(1)
    names = ["state.a", "a name that is long.txt", "lib/deep/er.py", *(f"lib/file{n}.py" for n in range(20))]
    files = {name: dice.randbytes(dice.choice([0, 1, 512, 1500])) for name in names}
    volume = fat.pack(files, SIZE)

    def room():
        with fat._mounted(bytearray(volume)) as partition:
            partition.write_file("/filler", bytes(SIZE))
            return partition.stat("/filler")["size"]

    before = room()
    assert shrunk(volume) and fat.unpack(volume) == files
    assert room() - before == 14 * 1024
    assert shrunk(volume) == {}


def test_without_folders_only_the_first_flash_sector_changes():
    assert max(shrunk(fat.pack({"settings.a": bytes(600), "boot.py": b"pass"}, SIZE))) < 16 * 1024 // 512


def test_a_root_folder_with_many_files_is_left_alone():
    assert shrunk(fat.pack({f"f{n}": b"" for n in range(60)}, SIZE)) == {}
