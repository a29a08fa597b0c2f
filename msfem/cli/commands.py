"""The `msfem` command."""

import argparse
import re
import sys
import time
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import msfem
from msfem.arguments import per_axis, positive_number, whole_number
from msfem.cli.console import by, complain, literal, report
from msfem.cli.domain import Domain
from msfem.cli.effective import effective
from msfem.cli.field import add_field_options, describe, field_of
from msfem.cli.flow import Flood
from msfem.cli.scenario import scenario
from msfem.compiled import compile_time
from msfem.exceptions import warn
from msfem.limits import check_coarse_cells, check_steps
from msfem.model.keywords import ACCURACY
from msfem.registry import kinds
from msfem.writers.atomic import writable_folder
from msfem.writers.console import printable

_LONG_COMPILATION = 3.0  # seconds


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise msfem.InputError(f"{message} (see `{self.prog} --help`)")

    def format_help(self) -> str:
        return printable(super().format_help())


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return the exit status."""
    try:
        arguments = _parser().parse_args(argv)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: complain("warning", message)
            arguments.action(arguments)
    except (msfem.InputError, msfem.SolverError, OSError) as error:
        complain("error", error)
        return 2 if isinstance(error, msfem.InputError) else 1
    except MemoryError as error:
        complain("error", f"out of memory; lower --refine, or crop the field. {error}")
        return 1
    except KeyboardInterrupt:
        print("msfem: interrupted", file=sys.stderr)
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="msfem", description=msfem.__doc__)
    commands = parser.add_subparsers(required=True, metavar="{run,effective,list}")
    commands.add_parser("list", help="list the registered strategies").set_defaults(action=_list)
    bounds = commands.add_parser("effective", help="bound the effective coefficient of a file")
    bounds.set_defaults(action=effective)
    bounds.add_argument("field", metavar="FILE", help="the diffusion; zeros are solid")
    add_field_options(bounds)
    run = commands.add_parser("run", help="solve on a coefficient file, for ParaView")
    run.set_defaults(action=_run)
    add = run.add_argument
    add("field", nargs="?", metavar="FIELD", help="the diffusion; a generated medium without it")
    add_field_options(run)
    add(
        "--flow",
        action="store_true",
        help="take FIELD as a permeability, and flood it with a tracer",
    )
    add("--reaction", metavar="NAME[:K=V,...]", help="as in allen-cahn:epsilon=0.05")
    add("--space", default="auto", metavar="NAME[:K=V,...]", help="auto, or as in edge:level=2")
    add("--accuracy", default=str(ACCURACY), metavar="E", help="the error to accept, or none")
    add("--integrator", default="exponential-euler", metavar="NAME", help="see `msfem list`")
    add("--t-end", type=float, metavar="T", help="the final time")
    add("--steps", type=int, metavar="N", help="the number of time steps")
    add("--compare", action="store_true", help="also solve on the fine mesh, and print the errors")
    add("--estimate", action="store_true", help="also compare with a richer space at the end")
    add("--out", default="out", metavar="DIR", help="the output folder (default: out)")
    return parser


def _list(_: argparse.Namespace) -> None:
    for kind in kinds():
        report(kind, ", ".join(msfem.available(kind)))


def _run(arguments: argparse.Namespace) -> None:
    space = "auto" if arguments.space == "auto" else _strategy(msfem.CoarseSpace, arguments.space)
    accuracy = None
    if arguments.accuracy.lower() != "none":
        accuracy = positive_number(literal(arguments.accuracy), "--accuracy")
    integrator = _strategy(msfem.TimeIntegrator, arguments.integrator)
    reaction = arguments.reaction and _strategy(msfem.Reaction, arguments.reaction)
    refine = None if arguments.refine is None else whole_number(arguments.refine, "--refine")
    t_end = None if arguments.t_end is None else positive_number(arguments.t_end, "--t-end")
    steps = None if arguments.steps is None else whole_number(arguments.steps, "--steps")
    check_steps(steps or 0, "--steps")
    domain = Domain(field := field_of(arguments), refine)
    if isinstance(space, msfem.CoarseSpace) and space.cells is not None:
        check_coarse_cells(per_axis(space.cells, len(domain.shape), "cells"))
    out = writable_folder(arguments.out, "--out")
    if arguments.flow and field.porosity_varies:
        warn("--flow takes a porosity of 1, and ignores that the deck's pore volume varies")
    flood = Flood(domain, reaction, t_end, steps) if arguments.flow else None
    chosen = flood.scenario if flood else scenario(domain, reaction, t_end, steps)
    problem, t_end, steps = chosen.problem, chosen.t_end, chosen.steps

    describe(field)
    report("mesh", f"{by(domain.shape)} cells on {by(f'{side:.6g}' for side in domain.extents)}")
    report("problem", f"{problem.reaction!r}; " * bool(problem.reaction) + chosen.description)
    report("time", f"{steps} steps of {integrator.name} to t = {t_end:g}")

    start, before = time.perf_counter(), compile_time()
    model = msfem.discretize(problem, space)
    compiling = compile_time() - before
    offline = time.perf_counter() - start - compiling
    series, picture = out / "solution.pvd", out / "solution.png"
    solution = model.solve(
        t_end,
        steps,
        accuracy=accuracy,
        integrator=integrator,
        output=series,
        observers=[flood.outflow] if flood else [],
        estimate=arguments.estimate,
    )
    nodal = len(problem.species) * problem.mesh.p.shape[1]
    report("space", repr(solution.space))
    report("unknowns", f"{solution.dofs:,} for {nodal:,} nodal values")
    stepping = solution.seconds - (compile_time() - before - compiling)
    total = offline + stepping
    if compile_time() - before > _LONG_COMPILATION:
        report(
            "compiling",
            f"{compile_time() - before:.0f} s, only in the first run after an installation",
        )
    report(
        "run time",
        f"{total:.2f} s: {offline:.2f} s offline, {stepping:.2f} s stepping and checking",
    )
    for name in solution.names:
        report("range", f"{name} in [{solution[name].min():.4g}, {solution[name].max():.4g}]")
        if accuracy is not None:
            report("check", f"{name}: error ≈ {solution.error[name]:.2e}, accuracy {accuracy:g}")
        if arguments.estimate:
            report("estimate", f"{name}: ε₀ ≈ {solution.estimated_error[name]:.2e} (L2)")
    solution.plot(picture)
    report("wrote", f"{series} and {picture}")
    if flood:
        flood.write(out)

    if arguments.compare:
        start = time.perf_counter()
        reference = msfem.solve(
            problem, t_end, steps, space="fine", integrator=integrator, accuracy=None
        )
        fine = time.perf_counter() - start
        report("fine run", f"{fine:.2f} s, time ratio {fine / total:.1f}")
        for name, error in msfem.errors(solution, reference).items():
            end = f"ε₀ = {error.l2:.2e} (L2), ε₁ = {error.energy:.2e} (energy)"
            report("error", f"{name}: {error.worst:.2e}; at the end {end}")


def _strategy(interface: Any, text: str) -> Any:
    """An instance from `name:key=value,key=value`."""
    name, _, listed = text.partition(":")
    options = {}
    for option in re.split(r",(?=\s*[A-Za-z_])", listed) if listed else ():
        key, equals, value = option.partition("=")
        if not equals:
            raise msfem.InputError(
                f"{interface.kind} options are written key=value, not {option!r}"
            )
        options[key.strip()] = literal(value.strip())
    return interface.create(name, **options)
