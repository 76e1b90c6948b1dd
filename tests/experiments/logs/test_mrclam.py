import math
from itertools import islice

import numpy as np
import pytest

from experiments.logs.mrclam_protocol import ROBOTS, read_dataset, run_robot
from experiments.planning.traces import read_trace
from testbed.errors import InputError


def figures(steps):
    """Position RMSE, coverage, and the mean of x's and y's median k*."""
    errors = np.array([(step.estimate - step.truth)[:2] for step in steps])
    bounds = np.array([step.bounds[:2] for step in steps])
    coverage = (np.abs(errors) <= bounds).all(axis=1).mean()
    return math.sqrt(2 * np.mean(errors**2)), coverage, np.median(bounds, axis=0).mean()


def onboard_rmse(steps):
    return math.sqrt(2 * np.mean([(step.onboard_estimate - step.truth)[:2] ** 2 for step in steps]))


def served(dataset, estimator="robust", most=None, **settings):
    """All five robots' steps with a sighting, and all their steps."""
    runs = (islice(run_robot(dataset, robot, estimator=estimator, **settings), most) for robot in ROBOTS)
    steps = [step for run in runs for step in run if step.truth is not None]
    return [step for step in steps if step.b.offered], steps


def observed(dataset, estimator, seed=0):
    steps, _ = served(dataset, estimator, seed=seed)
    assert len(steps) > 3000
    return figures(steps)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_the_robust_box_holds_on_real_robots(data, seed):
    rmse, coverage, bound = observed(read_dataset(data / "mrclam6"), "robust", seed)
    assert coverage >= 0.97 and bound <= 0.125 and rmse <= 0.065


@pytest.mark.long
@pytest.mark.timeout(900)
@pytest.mark.parametrize("trace", ["ublox_berlin", "pixel4xl_0605"])
def test_it_holds_under_a_real_receivers_error(data, trace):
    case = {"dataset": read_dataset(data / "mrclam6"), "trace": read_trace(data / f"gnss/{trace}.csv")}
    seen, every = served(**case)
    rmse, coverage, bound = figures(seen)
    assert coverage >= 0.96 and figures(every)[1] >= 0.95 and rmse <= 0.085 and bound <= 0.15
    assert onboard_rmse(every) <= onboard_rmse(served(estimator="paper", **case)[1])


@pytest.mark.slow
@pytest.mark.parametrize("trace", [None, "ublox_berlin"])
def test_it_holds_on_each_robots_first_minutes(data, trace):
    trace = trace and read_trace(data / f"gnss/{trace}.csv")
    seen, every = served(read_dataset(data / "mrclam6"), most=400, trace=trace)
    assert len(seen) > 200 and min(figures(seen)[1], figures(every)[1]) >= 0.95


@pytest.mark.long
def test_it_holds_when_barcodes_are_misread(data):
    """For ten seconds at a time, 6 % of the barcodes in view, landmarks' too, are read as a robot's."""
    dataset = read_dataset(data / "mrclam6")
    barcodes = [robot.barcode for robot in dataset.values()]
    for number, robot in dataset.items():
        rng, log = np.random.default_rng(number), robot.sightings
        spells = log[:, 0] // 10 * 1000 + log[:, 1]
        for spell in np.unique(spells):
            if rng.random() < 0.06:
                log[spells == spell, 1] = rng.choice(barcodes)
    rmse, coverage, _ = observed(dataset, "robust")
    assert coverage >= 0.95 and rmse <= 0.07


@pytest.mark.long
def test_the_papers_box_does_not(data):
    rmse, coverage, _ = observed(read_dataset(data / "mrclam6"), "paper")
    assert coverage < 0.85 and rmse > 0.1


@pytest.fixture
def folder(tmp_path):
    """Robot n stands at (n, 0) facing back along x, so robot 2 sees robot 1 a metre ahead."""
    (tmp_path / "Barcodes.dat").write_text("# Subject Barcode\n" + "".join(f"{n} {10 * n}\n" for n in ROBOTS))
    times = [time for time in 100 + np.arange(101) / 10 if not 105 < time < 107]
    for n in ROBOTS:
        truth = "".join(f"{time} {n} 0 {math.pi * (-1) ** i}\n" for i, time in enumerate(times))
        (tmp_path / f"Robot{n}_Groundtruth.dat").write_text(truth)
        (tmp_path / f"Robot{n}_Odometry.dat").write_text("100 0 0\n100 0 0\n110 0 0\n")
        (tmp_path / f"Robot{n}_Measurement.dat").write_text("# nothing seen\n")
    sightings = ["101.1 10 1.2 0", "101.2 10 1.0 0", "102 99 1 0", "103 30 1 3.1", "106 10 1 0", "500 10 1 0"]
    (tmp_path / "Robot2_Measurement.dat").write_text("\n".join(sightings))
    return tmp_path


def test_an_offer_is_the_last_sighting_of_the_targets_barcode_from_a_known_pose(folder):
    steps = list(run_robot(read_dataset(folder), 1))
    ((step, offer),) = [(step, offer) for step in steps for offer in step.offers]
    assert (step.time, offer.sensor, step.b.selected) == (1.25, "robot2", ["robot2"])
    assert offer.captured == pytest.approx(1.2) and offer.measurement.y == pytest.approx([1, 0])
    assert np.array(offer.measurement.V) == pytest.approx(np.diag([0.11**2, 0.015**2]))


def test_the_logged_speed_is_read_as_it_stands(folder):
    assert {step.a.onboard.y[-1] for step in run_robot(read_dataset(folder), 1)} == {0}


def test_a_trace_takes_the_place_of_the_fixs_white_noise(folder):
    trace = np.array([[0.0, -1.0, 1.0], [5.0, 1.0, -1.0]])  # robot 1 starts 2 s in
    steps = {step.time: step for step in run_robot(read_dataset(folder), 1, trace=trace)}
    assert steps[0.0].a.onboard.y[:2] == pytest.approx([0.9, 0.1])
    assert steps[4.0].a.onboard.y[:2] == pytest.approx([1.3, -0.3])


def test_nothing_is_made_up_in_a_vicon_gap(folder):
    steps = {step.time: step for step in run_robot(read_dataset(folder), 1)}
    assert steps[6.0].truth is None and steps[6.0].a.onboard.C == [[0, 0, 0, 1]]
    assert np.abs(steps[4.25].truth) == pytest.approx([1, 0, math.pi, 0])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("Robot3_Odometry.dat", None, "Robot3_Odometry.dat: no such file"),
        ("Robot3_Odometry.dat", "# t v w\n1 0 0\n2 0\n", "Robot3_Odometry.dat, line 3: expected 3"),
        ("Robot1_Groundtruth.dat", "1 0 0 0\n2 nan 0 0\n", "line 2: expected 4 finite numbers"),
        ("Robot1_Measurement.dat", "<html>\n", "line 1: .*'<html>'"),
        ("Robot1_Groundtruth.dat", "", "0 lines of data"),
        ("Barcodes.dat", "1 10\n", "no line for robot 2"),
        ("Robot1_Odometry.dat", "1 0 0\n2 0 0\n", "do not overlap"),
    ],
)
def test_a_damaged_recording_is_explained(folder, name, text, message):
    (folder / name).unlink()
    if text is not None:
        (folder / name).write_text(text)
    with pytest.raises(InputError, match=message):
        next(run_robot(read_dataset(folder), 1))


def test_a_wrong_folder_or_robot_is_explained(folder):
    with pytest.raises(InputError, match="is not a folder"):
        read_dataset(folder / "missing")
    with pytest.raises(InputError, match="no robot 6; choose from 1, 2"):
        next(run_robot(read_dataset(folder), 6))
