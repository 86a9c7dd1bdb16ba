"""Prints what programs may rely on, one line each: python tests/compatibility/surface.py"""

import inspect
from dataclasses import fields, is_dataclass

import typer

import cbct
from cbct.cli.app import COMMANDS
from cbct.cli.flags import with_flags
from cbct.jobs.batch import Outcome
from cbct.jobs.job import Summary
from cbct.options.finding import Findings
from cbct.options.settings import Settings


def parameters(name, function):
    yield name
    for n, parameter in enumerate(inspect.signature(function).parameters.values()):
        place = f"{n}: " if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else ""
        yield f"{name}({place}{parameter.replace(annotation=parameter.empty)})"


def members(name, kind):
    stored = [field.name for field in fields(kind)] if is_dataclass(kind) else []
    for member in sorted({*dir(kind), *stored}):
        if member.startswith("_"):
            continue
        if callable(value := getattr(kind, member, None)):
            yield from parameters(f"{name}.{member}", value)
        else:
            yield f"{name}.{member}"


def surface():
    for name in cbct.__all__:
        value = getattr(cbct, name)
        if inspect.isclass(value) and issubclass(value, Exception):
            yield from (f"{name} is a {base.__name__}" for base in value.__bases__)
        elif callable(value):
            # A finding is only read, so how one is made may change.
            yield from [name] if name == "Finding" else parameters(name, value)
            yield from members(name, value) if inspect.isclass(value) else ()
        else:
            yield name
    yield from members("Summary", Summary)
    yield from members("Outcome", Outcome)
    yield from (f"Findings.{name}" for name in vars(Findings()))
    for group in Settings.groups().values():
        yield from (f"option {field.name} = {field.default!r}" for field in fields(group))
    for command in COMMANDS:
        app = typer.Typer(add_completion=False)
        app.command()(with_flags(command))
        flags = [name for p in typer.main.get_command(app).params for name in p.opts]
        yield from (f"cbct {command.__name__} {flag}".strip() for flag in ["", *flags])


if __name__ == "__main__":
    print("\n".join(surface()))
