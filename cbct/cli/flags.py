"""Option dataclasses become flags."""

import inspect
import re
from collections.abc import Callable, Iterator
from dataclasses import Field, fields
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

import typer
from typer.core import TyperCommand

from cbct.options import flag
from cbct.options.values import convert_option, members, option_types

Command = TypeVar("Command", bound=Callable[..., None])

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
# A command that has most of these lists them first.
_USUAL = ("scan", "output", "auto", "preview", "voxel", "backprojection", "memory", "dry_run")
_SECTIONS: dict[Callable[..., None], dict[type, str]] = {}

ScanPath = Annotated[
    str,
    typer.Argument(metavar="SCAN", help="An HDF5 file, a scanner's file, or a folder of images."),
]
SettingsFile = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Options in TOML, or a volume whose options to use again."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what exists.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def takes(sections: dict[type, str]) -> Callable[[Command], Command]:
    """The command's `options` get the flags of these groups, under these headings in its help."""

    def note(command: Command) -> Command:
        _SECTIONS[command] = sections
        return command

    return note


def _options(command: Callable[..., None]) -> Iterator[tuple[Field[Any], Any, str]]:
    for group, heading in _SECTIONS.get(command, {}).items():
        types = option_types([group])
        yield from ((field, types[field.name], heading) for field in fields(group))


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """`command` as Typer needs it. Its `options` hold the flags that were given, converted."""
    own = [p for p in inspect.signature(command).parameters.values() if p.name != "options"]
    options = list(_options(command))

    def call(**values: Any) -> None:
        given = {
            field.name: _converted(kind, value, flag(field.name))
            for field, kind, _ in options
            if (value := values.pop(field.name)) is not None
        }
        command(**values, **({"options": given} if options else {}))

    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in own] + [_parameter(*o) for o in options]
    vars(call).update(__signature__=inspect.Signature(parameters))
    call.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    call.__name__, call.__doc__ = command.__name__, command.__doc__
    return call


def _converted(kind: Any, value: Any, name: str) -> Any:
    """The word none stays as text, since None would leave a settings file's value in force."""
    converted = convert_option(kind, value, name)
    return value if converted is None else converted


def _parameter(field: Field[Any], kind: Any, heading: str) -> inspect.Parameter:
    name, text = flag(field.name), field.metadata["help"]
    if field.default is not None and bool not in members(kind):
        text += f" Default: {field.default}."
    choices = "|".join(_choices(kind))
    choices = f"[{choices}]" if bool in members(kind) else choices
    metavar = None if kind is bool else field.metadata["metavar"] or choices
    # --no-FLAG turns off what a settings file has turned on.
    names = f"{name}/--no-{name[2:]}" if kind is bool else name
    option = typer.Option(None, names, help=text, metavar=metavar, rich_help_panel=heading)
    annotation = bool | None if kind is bool else str | None
    return inspect.Parameter(
        field.name, inspect.Parameter.KEYWORD_ONLY, default=option, annotation=annotation
    )


def _choices(kind: Any) -> list[str]:
    return [c for part in members(kind) if get_origin(part) is Literal for c in get_args(part)]


def switches_with_values(arguments: list[str], command: Callable[..., None]) -> list[str]:
    """A switch that may take a choice, as in `--rings all`, is given a value in every case."""
    switches = {
        flag(field.name): _choices(kind)
        for field, kind, _ in _options(command)
        if kind is not bool and bool in members(kind)
    }
    result, rest = list[str](), list(arguments)
    while rest and rest[0] != "--":
        word = rest.pop(0)
        if word in switches:
            is_choice = rest and rest[0] in switches[word]
            is_chosen = is_choice and not _may_be_scan(rest[0], result + rest[1:], command)
            word += f"={rest.pop(0) if is_chosen else True}"
        elif (switch := word.replace("--no-", "--", 1)) in switches:
            word = f"{switch}=False"
        result.append(word)
    return result + rest


def _may_be_scan(name: str, others: list[str], command: Callable[..., None]) -> bool:
    """A scan may have the name of a choice. `others` are the rest of the command line."""
    if not Path(name).exists() or name in others:
        return False
    own = inspect.signature(command).parameters
    switches = {flag(field.name) for field, kind, _ in _options(command) if kind is bool}
    switches |= {flag(name) for name in own if own[name].default is False}
    has_scan = any(
        (before in switches or not before.startswith("-")) and Path(word).exists()
        for before, word in pairwise(others)
    )
    return not has_scan or "scan" not in own  # a batch takes any number


def joined_numbers(arguments: list[str], command: Callable[..., None]) -> list[str]:
    """`--voxel 2 1 1` becomes one argument, since a flag may take one number or several."""
    longest = {}
    for field, kind, _ in _options(command):
        if tuples := [get_args(part) for part in members(kind) if get_origin(part) is tuple]:
            longest[flag(field.name)] = max(999 if ... in t else len(t) for t in tuples)
    result, rest = [], list(arguments)
    while rest:
        result.append(word := rest.pop(0))
        numbers: list[str] = []
        while rest and len(numbers) < longest.get(word, 0) and _NUMBER.fullmatch(rest[0]):
            numbers.append(rest.pop(0))
        if numbers:
            result.append(" ".join(numbers))
    return result


class SectionedCommand(TyperCommand):
    """Plain help with a heading for each group of flags. Rich's takes longer to import."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        parameters = sorted(self.get_params(ctx), key=lambda p: p.name == "help")
        usual = [p for name in _USUAL for p in parameters if p.name == name]
        usual *= len(usual) > len(_USUAL) / 2
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in usual + [p for p in parameters if p not in usual]:
            if (record := parameter.get_help_record(ctx)) is not None:
                heading = getattr(parameter, "rich_help_panel", None) or "General"
                heading = "What most jobs need" if parameter in usual else heading
                name = record[0].split(" / ")[0].removesuffix(" <str>")
                name = "--no-check" if name == "--check" else name  # it is on by default
                sections.setdefault(heading, []).append((name, record[1]))
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records, col_max=26)
