"""`python -m calibration.detector`: a detector for the lab's own cars, with labels from ground truth."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from testbed.cli import BackendOption, InventoryOption, new_app, run_app, say
from testbed.errors import InputError, LabError

if TYPE_CHECKING:
    from testbed.lab.opening import Lab

DATA_SET = Path("datasets/cars")
PLAIN_LAPS = ("degrade_gps", ["timeline=[]", "duration=60"])  # its paths, with no faults and no service
SNAPSHOTS = 0.3

app = new_app()


@app.callback()
def main() -> None:
    """Teach a YOLO the lab's cars without drawing a box.

    Example: python -m calibration.detector collect && python -m calibration.detector train
    """


@app.command()
def collect(
    runs: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[RUN...]", help="Runs with snapshots (default: drive now)."),
    ] = None,
    scenario: Annotated[
        str | None, typer.Option(metavar="NAME-or-FILE", help="What to drive (default: a minute of laps).")
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change the drive; may be repeated."),
    ] = None,
    fast: Annotated[bool, typer.Option("--fast", help="Drive the virtual lab in lockstep.")] = False,
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder for the data set.")] = DATA_SET,
    inventory: InventoryOption = None,
    backend: BackendOption = None,
) -> None:
    """Label camera images from ground truth, and write a YOLO data set.

    Example: python -m calibration.detector collect --set duration=120 --out datasets/cars
    """
    from calibration.detection.examples import examples, read_images
    from calibration.detection.labels import SAMPLE, check_unused, write_data_set
    from testbed.lab.opening import open_lab

    check_unused(out)
    if runs and (scenario or settings or fast):
        raise InputError(
            "--scenario, --set and --fast shape a new drive; leave them out when you name a RUN."
        )
    recorded = [read_images(path) for path in {path.resolve(): path for path in runs or ()}.values()]
    lab = open_lab(inventory, backend, packaged=all(run.manifest.backend == "virtual" for run in recorded))
    recorded = recorded or [read_images(_drive(lab, scenario, settings or [], fast))]
    labelled = (frame for number, run in enumerate(recorded, 1) for frame in examples(run, lab, str(number)))
    data_set = write_data_set(labelled, [run.folder for run in recorded], out)
    for part, use in (("train", "to train on"), ("val", "held out")):
        print(f"{data_set.frames[part]} frames with {data_set.cars[part]} cars {use}")
    say(f"Check that the boxes in {out / SAMPLE} fit, then run: python -m calibration.detector train {out}")


def _drive(lab: "Lab", scenario: str | None, settings: list[str], fast: bool) -> Path:
    """Record a run with snapshots, for which no camera needs weights, and give its folder."""
    from calibration.procedures.capture import require_cameras
    from experiments.planning.fit_to_lab import make_plan
    from experiments.planning.scenario import read_scenario
    from experiments.running.carry_out import record_run
    from experiments.running.terminal import Display

    require_cameras(lab)
    name, changes = (scenario, []) if scenario else PLAIN_LAPS
    if read_scenario(name).scenario.snapshots is None:
        changes = [*changes, f"snapshots={SNAPSHOTS}"]
    source = read_scenario(name, [*changes, "cameras.mode=geometric", *settings])
    plan = make_plan(lab, source)
    with Display(plan) as display:
        folder, ended = record_run(lab, plan, fast=fast, scenario=source.scenario, watcher=display)
    if ended.status == "aborted":
        raise LabError(
            f"the drive was aborted: {ended.reason}\nTo label what it recorded, name {folder} as RUN."
        )
    say(f"The drive is recorded in {folder}.")
    return folder


@app.command()
def train(
    data_set: Annotated[Path, typer.Argument(metavar="[DIR]", help="What `collect` wrote.")] = DATA_SET,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The weights. Earlier ones are kept.")] = Path(
        "models/cars.pt"
    ),
    epochs: Annotated[int, typer.Option(metavar="N", min=1, help="Passes over the data set.")] = 60,
    image_size: Annotated[int, typer.Option(metavar="PX", min=64, help="The input's longer side.")] = 640,
    width: Annotated[
        float, typer.Option(metavar="W", min=0.0625, max=1.25, help="Of a new network; YOLOv8n has 0.25.")
    ] = 0.25,
    start: Annotated[
        str | None, typer.Option(metavar="FILE", help="Go on from these .pt weights, not from a new network.")
    ] = None,
) -> None:
    """Train a YOLO, report its mAP on held-out frames, and write it as .pt and .onnx.

    Example, sized for a CPU: python -m calibration.detector train --image-size 320 --width 0.125 --epochs 30
    """
    from calibration.detection import training

    scores = training.train(data_set, training.Recipe(epochs, image_size, start or width), out)
    print(f"held-out mAP50 {scores.map50:.3f}, mAP50-95 {scores.map50_95:.3f}")
    print(f"{scores.found} of {scores.cars} cars found, with {scores.false_boxes} false boxes")
    say(
        "To use it, give each observer one of these, with the path as seen from the inventory:\n"
        f"  detector: {{driver: ultralytics, weights: {out}}}\n"
        f"  detector: {{driver: onnx, weights: {out.with_suffix('.onnx')}}}"
    )


if __name__ == "__main__":
    run_app(app)
