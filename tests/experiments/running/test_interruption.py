import pytest

from experiments import run_experiment
from testbed.lab import latch
from testbed.lab.opening import TEMPLATE


@pytest.mark.parametrize(("backend", "latched"), [("virtual", False), ("bench", True), ("hardware", True)])
def test_ctrl_c_between_runs_latches_a_real_lab_too(tmp_path, monkeypatch, capsys, backend, latched):
    def interrupt(*_):
        raise KeyboardInterrupt

    (tmp_path / "inventory.yaml").write_bytes((TEMPLATE / "inventory.yaml").read_bytes())
    monkeypatch.setattr("experiments.planning.fit_to_lab.make_plan", interrupt)
    with pytest.raises(KeyboardInterrupt):
        run_experiment("degrade_gps", inventory=tmp_path / "inventory.yaml", backend=backend)
    assert bool(latch.engaged(tmp_path)) == latched
    assert (f"testbed estop --release --inventory {tmp_path}" in capsys.readouterr().err) == latched


def test_ctrl_c_while_a_sweep_is_planned_latches_a_real_lab(tmp_path, monkeypatch):
    from experiments.sweep.__main__ import main

    def interrupt(*_):
        raise KeyboardInterrupt

    (tmp_path / "inventory.yaml").write_bytes((TEMPLATE / "inventory.yaml").read_bytes())
    monkeypatch.setattr("experiments.sweep.grid.plan_grid", interrupt)
    with pytest.raises(KeyboardInterrupt):
        main("degrade_gps", inventory=tmp_path / "inventory.yaml", backend="hardware")
    assert latch.engaged(tmp_path)
