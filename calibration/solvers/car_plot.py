"""The picture of a car's fit."""

from matplotlib.figure import Figure

from calibration.solvers.car_fit import Fit
from experiments.report.style import BLUE, GREY, ORANGE, styled


@styled
def plot_fit(fit: Fit) -> Figure:
    """What the car was told, what it did, and what its figures make of the commands."""
    figure = Figure(figsize=(9, 5), layout="constrained")
    stack = figure.subplots(2, sharex=True)
    for axes, rows, label in zip(
        stack, (fit.speed, fit.steering), ("speed, m/s", "steering, rad"), strict=True
    ):
        axes.plot(fit.time, rows[0], color=GREY, linewidth=0.8, label="commanded")
        axes.plot(fit.time, rows[1], ".", color=BLUE, markersize=3, label="ground truth")
        axes.plot(fit.time, rows[2], color=ORANGE, linewidth=1, label="fitted")
        axes.set_ylabel(label)
        axes.grid()
    stack[0].legend(loc="upper left", ncols=3)
    stack[1].set_xlabel("time, s")
    return figure
