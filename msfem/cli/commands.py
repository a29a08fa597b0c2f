"""The `msfem` command."""

import argparse
import ast
import re
import sys
import time
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

import msfem
from msfem.arguments import positive_number, whole_number
from msfem.arrays import Array
from msfem.cli.scenario import default_refinement, scenario
from msfem.model.model import ACCURACY
from msfem.problem.coefficients import check_values
from msfem.registry import kinds
from msfem.writers.atomic import writable_folder


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise msfem.InputError(f"{message} (see `{self.prog} --help`)")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return the exit status."""
    try:
        arguments = _parser().parse_args(argv)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
            arguments.action(arguments)
    except (msfem.InputError, msfem.SolverError, OSError) as error:
        _complain("error", error)
        return 2 if isinstance(error, msfem.InputError) else 1
    except KeyboardInterrupt:
        print("msfem: interrupted", file=sys.stderr)
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="msfem", description=msfem.__doc__)
    commands = parser.add_subparsers(required=True, metavar="{run,list}")
    commands.add_parser("list", help="list the registered strategies").set_defaults(action=_list)
    run = commands.add_parser("run", help="solve on a coefficient file, for ParaView")
    run.set_defaults(action=_run)
    add = run.add_argument
    add("field", nargs="?", metavar="FIELD", help="the diffusion; a generated medium without it")
    add("--shape", metavar="NXxNY[xNZ]", help="of a flat list, as in 60x220")
    add("--keyword", metavar="NAME", help="the array to take from a file that has several")
    add("--values", metavar="LABEL=VALUE,...", help="for an image's labels, as in 0=0.001,1=1")
    add("--refine", type=int, metavar="N", help="fine cells per pixel and axis")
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
        _report(kind, ", ".join(msfem.available(kind)))


def _run(arguments: argparse.Namespace) -> None:
    space = "auto" if arguments.space == "auto" else _strategy(msfem.CoarseSpace, arguments.space)
    accuracy = None
    if arguments.accuracy.lower() != "none":
        accuracy = positive_number(_literal(arguments.accuracy), "--accuracy")
    integrator = _strategy(msfem.TimeIntegrator, arguments.integrator)
    reaction = arguments.reaction and _strategy(msfem.Reaction, arguments.reaction)
    field = _field(arguments)
    refine = default_refinement(field.shape) if arguments.refine is None else arguments.refine
    chosen = scenario(field, whole_number(refine, "--refine"), reaction)
    problem = chosen.problem
    t_end = chosen.t_end if arguments.t_end is None else positive_number(arguments.t_end, "--t-end")
    steps = chosen.steps(t_end) if arguments.steps is None else arguments.steps
    whole_number(steps, "--steps")
    out = writable_folder(arguments.out, "--out")

    _report("field", f"{_by(field.shape)}, from {field.min():.3g} to {field.max():.3g}")
    _report("mesh", f"{_by(refine * n for n in field.shape)} cells, longest side 1")
    _report("problem", f"{problem.reaction!r}; {chosen.description}")
    _report("time", f"{steps} steps of {integrator.name} to t = {t_end:g}")

    start = time.perf_counter()
    model = msfem.discretize(problem, space)
    offline = time.perf_counter() - start
    series, picture = out / "solution.pvd", out / "solution.png"
    solution = model.solve(
        t_end,
        steps,
        accuracy=accuracy,
        integrator=integrator,
        output=series,
        estimate=arguments.estimate,
    )
    nodal = len(problem.species) * problem.mesh.p.shape[1]
    _report("space", repr(solution.space))
    _report("unknowns", f"{solution.dofs:,} for {nodal:,} nodal values")
    total = offline + solution.seconds
    _report(
        "run time",
        f"{total:.2f} s: {offline:.2f} s offline, {solution.seconds:.2f} s stepping and checking",
    )
    for name in solution.names:
        _report("range", f"{name} in [{solution[name].min():.4g}, {solution[name].max():.4g}]")
        if accuracy is not None:
            _report("check", f"{name}: error ≈ {solution.error[name]:.2e}, accuracy {accuracy:g}")
        if arguments.estimate:
            _report("estimate", f"{name}: ε₀ ≈ {solution.estimated_error[name]:.2e} (L2)")
    solution.plot(picture)
    _report("wrote", f"{series} and {picture}")

    if arguments.compare:
        start = time.perf_counter()
        reference = msfem.solve(
            problem, t_end, steps, space="fine", integrator=integrator, accuracy=None
        )
        fine = time.perf_counter() - start
        _report("fine run", f"{fine:.2f} s, time ratio {fine / total:.1f}")
        for name, error in msfem.errors(solution, reference).items():
            end = f"ε₀ = {error.l2:.2e} (L2), ε₁ = {error.energy:.2e} (energy)"
            _report("error", f"{name}: {error.worst:.2e}; at the end {end}")


def _field(arguments: argparse.Namespace) -> Array:
    if arguments.field is None:
        if arguments.shape or arguments.keyword or arguments.values:
            raise msfem.InputError("--shape, --keyword and --values need a FIELD")
        return msfem.media.channels((256, 256))
    shape = arguments.shape and _literal(arguments.shape)
    field = msfem.read_field(arguments.field, shape=shape, keyword=arguments.keyword)
    field = field.squeeze() if field.ndim > 2 else field
    if field.ndim not in (2, 3):
        raise msfem.InputError(f"{arguments.field} has shape {field.shape}; it needs 2 or 3 axes")
    if arguments.values:
        field = _relabelled(field, arguments.values)
    try:
        check_values(field, f"the diffusion in {arguments.field}", "positive")
    except msfem.InputError as error:
        raise msfem.InputError(f"{error}. If these are labels, use --values 0=0.001,1=1") from None
    return field


def _relabelled(field: Array, text: str) -> Array:
    try:
        table = {float(a): float(b) for a, b in (pair.split("=") for pair in text.split(","))}
    except ValueError:
        raise msfem.InputError(f"--values is written like 0=0.001,1=1, not {text!r}") from None
    labels, places = np.unique(field, return_inverse=True)
    if missing := [f"{label:g}" for label in labels if label not in table]:
        listed = ", ".join(missing[:8])
        raise msfem.InputError(f"--values gives no value for {len(missing)} labels: {listed}")
    return np.array([table[label] for label in labels])[places].reshape(field.shape)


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
        options[key.strip()] = _literal(value.strip())
    return interface.create(name, **options)


def _literal(text: str) -> Any:
    if re.fullmatch(r"\d+([x×]\d+)+", text):
        return tuple(map(int, re.split("[x×]", text)))
    try:
        return ast.literal_eval(text.capitalize() if text.isalpha() else text)
    except (ValueError, SyntaxError):
        return text


def _by(counts: Any) -> str:
    return " × ".join(map(str, counts))


def _complain(kind: str, message: object) -> None:
    print(f"msfem: {kind}:", " ".join(str(message).split()), file=sys.stderr)


def _report(label: str, text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"  # a legacy console has no ε
    print(f"{label:<14}{text}".encode(encoding, "replace").decode(encoding), flush=True)
