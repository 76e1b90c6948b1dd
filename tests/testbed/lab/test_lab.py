"""The inventory, through `testbed init` and `testbed check`, and the lock."""

import json
import subprocess
import sys

import pytest

from testbed.errors import InputError, LabError
from testbed.lab import estop
from testbed.lab.lock import hold
from testbed.lab.opening import TEMPLATE, open_lab
from testbed.lab.process_table import lab_processes
from tests.support import ROOT, command

SHIPPED = (TEMPLATE / "inventory.yaml").read_text()


def lab_with(tmp_path, *replacements):
    text = SHIPPED
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new, 1)
    (tmp_path / "inventory.yaml").write_text(text)
    return open_lab(tmp_path / "inventory.yaml")


@pytest.mark.parametrize("name", ["inventory.yaml", "fabfile.py"])
def test_the_checkouts_lab_is_the_packaged_one(name):
    assert (ROOT / name).read_text() == (TEMPLATE / name).read_text()


def test_init_writes_a_valid_lab_and_never_overwrites(tmp_path):
    assert command("testbed", "check", cwd=tmp_path).returncode == 2
    assert command("testbed", "init", "my lab", cwd=tmp_path).returncode == 0
    lab = tmp_path / "my lab"
    assert "is valid" in command("testbed", "check", cwd=lab).stdout
    (lab / "inventory.yaml").write_text("mine")
    assert command("testbed", "init", cwd=lab).returncode == 2
    assert (lab / "inventory.yaml").read_text() == "mine"


def test_check_json_fills_in_defaults_keeps_paths_and_is_itself_an_inventory(tmp_path):
    printed = command("testbed", "check", "--json", "--inventory", TEMPLATE / "inventory.yaml").stdout
    inventory = json.loads(printed)
    assert inventory["optitrack"]["command_port"] == 1510
    assert inventory["devices"]["rsu1"]["detector"]["weights"] == "models/cars.pt"
    assert [device["cost"] for device in inventory["devices"].values()][1:] == [2.0, 1.5, 1.501]
    (tmp_path / "again.yaml").write_text(printed)
    assert open_lab(tmp_path / "again.yaml").inventory == open_lab(TEMPLATE / "inventory.yaml").inventory


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("wheelbase:", "wheelbas:", "wheelbase"),
        ("rigid_body: vehicle2", "rigid_body: vehicle1", "vehicle1 has this body too"),
        ("  rsu1:", "  center:", "choose another name"),
        ("  rsu1:", "  ../rsu1:", "no '/'"),
        ("port: /dev/ttyAMA3", "port: /dev/ttyKMC", "drive board's port"),
        ("      pose: {", "      mount: {", "has a `pose`, not a `mount`"),
        ("    rigid_body: target", "    # none", "needs `rigid_body`"),
        ("x: [-5.6, 5.6]", "x: [5.6, -5.6]", "[lowest, highest]"),
        ("driver: kmc", "driver: kmx", "kmc"),
        ("driver: bno08x-rvc", "driver: bno08x", "bno08x-rvc"),
    ],
)
def test_a_mistake_is_refused_with_its_place(tmp_path, old, new, message):
    with pytest.raises(InputError, match=r"inventory\.yaml:\d+") as caught:
        lab_with(tmp_path, (old, new))
    assert message in str(caught.value)


def test_real_backends_need_hosts(tmp_path):
    lab_with(tmp_path, ("    host: rsu1.lab.example\n", ""))
    with pytest.raises(InputError, match="needs `host`"):
        open_lab(tmp_path / "inventory.yaml", "bench")


def test_a_missing_calibration_file_is_found_by_check(tmp_path):
    lab_with(tmp_path, ("      pose: {", "      calibration: gone.yaml\n      pose: {"))
    done = command("testbed", "check", cwd=tmp_path)
    assert done.returncode == 2 and "gone.yaml" in done.stderr


def test_a_virtual_labs_processes_are_given_no_host_to_contact(tmp_path):
    lab = lab_with(tmp_path)
    assert {(p.configuration.access.host, p.configuration.listen) for p in lab_processes(lab, lab.state)} == {
        ("127.0.0.1", "127.0.0.1")
    }


def test_a_change_to_one_device_changes_only_its_configuration(tmp_path):
    def digests(*replacements):
        lab = lab_with(tmp_path, ("backend: virtual", "backend: hardware"), *replacements)
        return {(p.name, p.configuration.digest) for p in lab_processes(lab, lab.state)}

    assert [name for name, _ in digests() - digests(("cost: 2.0", "cost: 2.5"))] == ["rsu1"]


def test_the_lock_names_its_holder_and_frees_itself_when_that_dies(tmp_path):
    lab = lab_with(tmp_path)
    script = "from testbed import lab, lock\nwith lock.hold(lab.open_lab(), 'a long run'): input('\\n')"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, **pipes) as holder:
        holder.stdout.readline()
        with (
            pytest.raises(LabError, match=rf"a long run since \d{{4}}.*process {holder.pid}"),
            hold(lab, "another"),
        ):
            pass
        holder.kill()
    with hold(lab, "a sweep"), hold(lab, "one of its runs"):
        assert "a sweep" in (lab.state / "lock").read_text()


def test_estop_given_a_labs_folder_stops_that_lab_and_refuses_a_missing_one(tmp_path):
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab/mine.yaml").write_text("version: 1\ndevices: [")
    assert command("testbed", "estop", "--inventory", "lab", cwd=tmp_path).returncode == 0
    assert estop.engaged(tmp_path / "lab") and not estop.engaged(tmp_path)
    missing = command("testbed", "estop", "--release", "--inventory", "lap/inventory.yaml", cwd=tmp_path)
    assert missing.returncode == 2 and "nothing was done" in missing.stderr


@pytest.mark.parametrize(
    ("named", "cwd", "stopped", "status"),
    [
        ("lab/runs/../inventory.yaml", ".", ["lab"], 0),
        ("lab/runs", ".", ["lab"], 1),
        ("lab/runs/scenario.yaml", ".", ["lab"], 1),
        ("lab/inventroy.yaml", ".", ["lab"], 1),
        ("../lap/inventory.yaml", "lab", ["lab"], 1),
        ("../../empty/nothing.yaml", "lab/runs", ["lab"], 1),
        ("empty", ".", [], 1),
    ],
)
def test_estop_given_no_lab_stops_the_one_around_and_fails(tmp_path, named, cwd, stopped, status):
    for folder in ("lab/runs", "empty"):
        (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "lab/inventory.yaml").touch()
    (tmp_path / "lab/runs/scenario.yaml").write_text("speed: 1")
    done = command("testbed", "estop", "--inventory", named, cwd=tmp_path / cwd)
    assert done.returncode == status and ("neither a lab's inventory" in done.stderr) == bool(status)
    assert [latch.parents[1].name for latch in tmp_path.rglob("estop")] == stopped


def test_estop_finds_the_lab_from_inside_it_and_latches_whatever_else_is_broken(tmp_path):
    lab, inside = tmp_path / "lab", tmp_path / "lab/runs/first"
    inside.mkdir(parents=True)
    (tmp_path / "inventory.yaml").touch()
    (lab / "inventory.yaml").write_text("devices: [")
    unstarted = command("testbed", "estop", cwd=inside)
    assert unstarted.returncode == 0 and "NO CAR WAS TOLD" in unstarted.stderr
    assert [bool(estop.engaged(folder)) for folder in (inside, lab, tmp_path)] == [False, True, False]
    assert command("testbed", "estop", "--release", cwd=inside).returncode == 0 and not estop.engaged(lab)
    (lab / ".testbed/inventory-bench").mkdir()
    (lab / ".testbed/inventory-bench/access.json").touch()
    done = command("testbed", "estop", cwd=inside)
    assert done.returncode == 1 and "inventory-bench" in done.stderr and "Traceback" not in done.stderr
    assert estop.engaged(lab)
    estop.release(lab)
    (inside / "zmq.py").write_text("raise ImportError('a broken installation')")
    assert command("testbed", "estop", cwd=inside).returncode == 1 and estop.engaged(lab)


def test_estop_outside_any_lab_fails_each_time(tmp_path):
    for _ in range(2):
        done = command("testbed", "estop", cwd=tmp_path)
        assert done.returncode == 1 and "there is no lab" in done.stderr


def test_a_file_in_place_of_a_new_folder_is_named(tmp_path):
    (tmp_path / "lab").touch()
    done = command("testbed", "init", "lab", cwd=tmp_path)
    assert done.returncode == 2 and "lab: a file has this name" in done.stderr
