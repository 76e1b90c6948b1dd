"""`python -m experiments.run`: run a scenario and report on it."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from testbed.cli import BackendOption, InventoryOption, run_command, say
from testbed.errors import InputError, LabError
from testbed.garbage import rare_collections


def main(
    name: Annotated[str | None, typer.Argument(metavar="NAME-or-FILE", show_default=False)] = None,
    level: Annotated[
        str | None, typer.Option(metavar="N", help="A service level, or a box [x,y,ψ,v].")
    ] = None,
    selector: Annotated[
        str | None, typer.Option(metavar="S", help="certified, paper, exact, … or FILE.py:NAME")
    ] = None,
    estimator: Annotated[str | None, typer.Option(metavar="E", help="paper, robust or FILE.py:NAME.")] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="Of all scripted and virtual noise.")] = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change any key; may be repeated.")
    ] = None,
    fast: Annotated[bool, typer.Option("--fast", help="Lockstep: one process, virtual time.")] = False,
    live: Annotated[bool, typer.Option("--live", help="Serve a live page with a stop button.")] = False,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Default: runs/<time>-<name>.")] = None,
    list_them: Annotated[bool, typer.Option("--list", help="List the shipped scenarios.")] = False,
    check: Annotated[bool, typer.Option("--check", help="Only print the resolved scenario.")] = False,
    inventory: InventoryOption = None,
    backend: BackendOption = None,
) -> None:
    """Run a scenario, and write its recording, summary.json and report.html.

    Example: python -m experiments.run degrade_gps --level 3 --set speed=1.0 --fast
    """
    from experiments.planning.fit_to_lab import describe, make_plan
    from experiments.planning.own_lab import lab_for
    from experiments.planning.plan_size import check_size
    from experiments.planning.scenario import read_scenario, shipped_scenarios

    if list_them:
        for shipped in shipped_scenarios():
            print(f"{shipped:20}{read_scenario(shipped).scenario.description}")
        return
    if name is None:
        raise InputError("name a scenario, such as degrade_gps; --list shows the shipped ones.")
    flags = {"level": level, "selector": selector, "estimator": estimator, "seed": seed}
    source = read_scenario(
        name, [*(settings or ()), *(f"{k}={v}" for k, v in flags.items() if v is not None)]
    )
    lab = lab_for(source, inventory, backend)
    plan = make_plan(lab, source)
    if check:
        if not fast:
            check_size(plan)
        print(describe(source, plan))
        return
    if live and (fast or plan.ideal_sensors is not None):
        raise InputError("--live shows a run in real time, so it cannot go with --fast or a simulation.")

    from experiments.running.interruption import latching

    with latching(lab):
        from experiments.live.view import LiveView
        from experiments.running.carry_out import record_run
        from experiments.running.terminal import Display, conclude

        with Display(plan) as display, LiveView(lab, display) if live else nullcontext(display) as watcher:
            folder, ended = record_run(lab, plan, out, fast=fast, scenario=source.scenario, watcher=watcher)
        if ended.status == "aborted":
            say(f"The run was aborted: {ended.reason}")
            if (
                ended.cause == "safety"
                and lab.backend == "virtual"
                and not fast
                and plan.ideal_sensors is None
            ):
                say("In real time, a busy machine is enough to trip the guards; --fast needs no idle one.")
        conclude(folder)
    if ended.status == "aborted":
        raise typer.Exit(LabError.exit_status)


if __name__ == "__main__":
    with rare_collections():
        run_command(main)
