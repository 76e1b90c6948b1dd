import numpy as np
import pytest
from scipy.signal import lfilter

from calibration.noise import main
from calibration.solvers.camera_noise import autocorrelation, fit_decay
from calibration.solvers.vehicle_noise import fit_lasting
from experiments.analysis.steps import steps_of
from experiments.storage.recorded_run import Run
from smc.noise import LastingError
from testbed.errors import InputError
from testbed.lab.calibration_files import read_noise
from testbed.lab.opening import TEMPLATE, open_lab
from testbed.recording.record_kinds import StepInput
from tests.calibration.labs import INVENTORY, record

pytestmark = pytest.mark.slow

FAULTS = """timeline=[
  {at: 10, position: {noise: 0.11}, imu: {bias: 0.1}}, {at: 10, device: rsu1, camera: {bias: [0.1, 0]}},
  {at: 20, position: restore, imu: restore, camera: restore}]"""


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """Figures from a fast run with unusual noise, and ten seconds of faults that must not count."""
    folder = tmp_path_factory.mktemp("noise")
    noise = "noise={position: 0.02, heading_variance: 0.01, speed_variance: 0.02}"
    run = record(
        folder / "run", "degrade_gps", "speed=1.5", "duration=50", "cameras.latency=0.1", noise, FAULTS
    )
    main([run], out=folder / "noise.yaml")
    return folder / "noise.yaml"


def assert_cameras_are_the_labs(figures, latency):
    cameras = {
        name: device for name, device in open_lab(INVENTORY).inventory.devices.items() if device.camera
    }
    assert set(figures.cameras) == set(cameras)
    for name, camera in figures.cameras.items():
        assert camera.variance == pytest.approx(cameras[name].variance, rel=0.2)
        assert camera.latency == pytest.approx(latency, abs=0.01)
        assert camera.bias == pytest.approx((0, 0), abs=0.01)


def test_the_virtual_labs_variances_are_recovered(fitted):
    figures = read_noise(fitted)
    assert figures.onboard == pytest.approx({"position": 0.02**2, "heading": 0.01, "speed": 0.02}, rel=0.2)
    assert_cameras_are_the_labs(figures, latency=0.1)


def test_nearly_all_of_a_virtual_cars_q_is_the_error_of_eulers_step(fitted):
    assert read_noise(fitted).euler_share == read_noise(TEMPLATE / "noise.yaml").euler_share == 0.95


def test_an_onboard_error_that_persists_is_found(fitted):
    assert read_noise(fitted).lasting == {"heading": LastingError(), "speed": LastingError()}
    run = Run(fitted.parent / "run")
    for step in run.messages(StepInput):  # as from a wheel that slips now and then
        if step.speed:
            step.speed.value[0] += 0.1 * np.sign(np.sin(step.time / 2))
    lasting = fit_lasting([run], "speed")
    assert lasting.variance == pytest.approx(0.1**2, rel=0.4) and 0.5 < lasting.correlation_time < 4


def test_the_shipped_figures_are_of_the_shipped_lab():
    assert_cameras_are_the_labs(read_noise(TEMPLATE / "noise.yaml"), latency=0.07)


def test_the_filter_is_consistent_under_the_fitted_q(fitted, tmp_path):
    settings = ("speed=1.5", "seed=7", "estimator=robust", f"noise_file={fitted}")
    steps = steps_of(Run(record(tmp_path / "run", "degrade_gps", *settings)))
    assert np.mean(np.all(np.abs(steps.error) <= steps.certified, axis=1)) >= 0.95
    assert 1.5 < np.nanmean(steps.nees) < 4.5  # neither timid nor overconfident


@pytest.mark.parametrize("share, time", [(0.9, 1.0), (0.5, 3.0), (0.0, 0.0)])
def test_persistence_is_recovered_from_offers_with_gaps(share, time):
    random, times = np.random.default_rng(0), np.arange(0, 1500, 0.05)
    kept = np.exp(-0.05 / (time or 1))
    slow = lfilter([np.sqrt(1 - kept**2)], [1, -kept], random.normal(size=(len(times), 2)), axis=0)
    errors = np.sqrt(share) * slow + np.sqrt(1 - share) * random.normal(size=slow.shape)
    seen = times % 13 < 9
    assert fit_decay(*autocorrelation(times[seen], errors[seen])) == pytest.approx((share, time), rel=0.2)


def test_a_folder_that_is_no_run_is_named(tmp_path):
    with pytest.raises(InputError, match=r"run\.mcap"):
        main([tmp_path])
