"""Finding what a power cut did to a folder."""

import json
import os
import py_compile
from pathlib import Path

import pytest

from testbed.deploy.steward import seals
from testbed.deploy.steward.seals import SEAL, damage, seal


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(seals, "BOOT_ID", tmp_path / "boot_id")
    seals.BOOT_ID.write_text("first")
    (folder := tmp_path / "venv/lib").mkdir(parents=True)
    (folder / "a.py").write_text("numbers = " + str(list(range(500))))
    (folder / "link").symlink_to("a.py")
    seal(folder.parent)
    return folder.parent


def zeroed(path):
    """As long as it was, and as old."""
    before, content = path.stat(), path.read_bytes()
    while path.stat().st_ctime_ns == before.st_ctime_ns:  # the kernel's clock for files is coarse
        path.write_bytes(content[:100] + bytes(8) + content[108:])
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def cut(path):
    os.truncate(path, 60)


@pytest.mark.parametrize("harm", [cut, zeroed, Path.unlink])
@pytest.mark.parametrize("name", ["lib/a.py", SEAL])
def test_damage_is_found_every_time(folder, name, harm):
    assert damage(folder, mend=True) is None
    harm(folder / name)
    assert damage(folder, mend=True) == damage(folder, mend=True) == name


def test_files_are_read_only_after_a_reboot_when_their_times_may_lie(folder):
    record = json.loads((folder / SEAL).read_text())
    record["files"]["lib/a.py"][1] = "what the disk held before"
    (folder / SEAL).write_text(json.dumps(record))
    assert damage(folder, mend=True) is None
    seals.BOOT_ID.write_text("second")
    assert damage(folder, mend=True) == "lib/a.py"


def test_a_file_that_was_only_touched_or_added_is_no_damage(folder):
    (folder / "lib/a.py").touch()
    (folder / "lib/notes").touch()
    assert damage(folder, mend=True) is None


@pytest.mark.parametrize(("harm", "seen_before"), [(cut, False), (cut, True), (zeroed, True)])
def test_damaged_bytecode_is_deleted_and_sound_bytecode_kept(folder, harm, seen_before):
    bytecode = Path(py_compile.compile(folder / "lib/a.py"))
    if seen_before:
        assert damage(folder, mend=True) is None
    harm(bytecode)
    if harm is cut:
        assert damage(folder, mend=False) == str(bytecode.relative_to(folder))
    assert bytecode.exists()
    assert damage(folder, mend=True) is None
    assert not bytecode.exists()
