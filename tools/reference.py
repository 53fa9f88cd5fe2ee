"""Write docs/reference.md from the docstrings: python -m tools.reference"""

import dataclasses
import enum
import inspect
import re
import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jaxopt_local as jo

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"

_INTRODUCTION = """\
# Reference

Every public name, from its docstring. `python -m tools.reference` writes this page. The examples
take `jax`, `jax.numpy as jnp`, `numpy as np` and `jaxopt_local as jo` as imported.
"""
_STEP_RULES = (jo.AdaptiveStep, jo.Backtracking, jo.ExactSearch, jo.FixedStep, jo.Wolfe)
_PROTOCOL = (jo.Method, jo.Point, jo.Problem, jo.Step, jo.Descent, jo.Turn, jo.Direction)
_ARGUMENTS = (jo.Bounds, jo.Constraint, jo.Hops, jo.Stop)
# The library makes these, so their constructors are of no use to a caller.
_RETURNED = (
    *(jo.Result, jo.FitResult, jo.Profile, jo.Status, jo.History, jo.Minimum),
    *(jo.Comparison, jo.Benchmark, jo.Classification),
    *(jo.AskTell, jo.Stepper, jo.StepperState),
)
_MADE_FOR_YOU = (
    *_RETURNED,
    jo.Point,
    jo.Problem,
    jo.Turn,
    jo.linalg.CGResult,
    jo.problems.Landscape,
)
_PROBLEM_MEMBERS = ("n", "dtype", "project", "free", "projected_gradient")


def page() -> str:
    sections = _sections()
    contents = [
        f"| {title} | {', '.join(f'[{name}](#{_anchor(name)})' for name in names)} |"
        for title, names in sections.items()
    ]
    parts = [_INTRODUCTION, "\n".join(["| Kind | Names |", "|---|---|", *contents, ""])]
    for title, names in sections.items():
        parts.append(f"## {title}\n")
        for name in names:
            parts.extend(_entry(name, getattr(jo, name)))
    return "\n".join(parts)


def _sections() -> dict[str, list[str]]:
    """Each public name stands in the first section that takes it."""
    tests = {
        "Functions": inspect.isfunction,
        "Arguments": lambda thing: thing in _ARGUMENTS,
        "What solves return": lambda thing: thing in _RETURNED,
        "Step rules": lambda thing: thing in _STEP_RULES,
        "For writing a method": lambda thing: thing in _PROTOCOL,
        "Modules": inspect.ismodule,
        "Methods": lambda thing: issubclass(thing, jo.Method),
    }
    sections: dict[str, list[str]] = {title: [] for title in tests}
    for name in sorted(jo.__all__, key=str.lower):
        sections[next(t for t, takes in tests.items() if takes(getattr(jo, name)))].append(name)
    return sections


def _anchor(name: str) -> str:
    """`Stepper` and `stepper` differ only in case, and the second heading gets a suffix."""
    return name.lower() + ("-1" if name != name.lower() and hasattr(jo, name.lower()) else "")


def _entry(name: str, thing: Any) -> Iterator[str]:
    if isinstance(thing, Mapping):
        yield f"#### {name}\n\nA mapping with the keys {', '.join(f'`{k}`' for k in thing)}.\n"
        return
    if isinstance(thing, jo.problems.Landscape):
        yield f"#### {name}\n\n{_prose(thing)}"
        return
    yield f"{'####' if '.' in name else '###'} {name}\n"
    if callable(thing) and thing not in _MADE_FOR_YOU:
        yield f"```\n{_signature(f'jo.{name}', thing)}\n```\n"
    yield _prose(thing)
    if inspect.ismodule(thing):
        for inner in thing.__all__:
            yield from _entry(f"{name}.{inner}", getattr(thing, inner))
    elif isinstance(thing, enum.EnumType):
        yield "".join(f"- `{each.name}` ({each.value}): {each.message}\n" for each in thing)
    elif inspect.isclass(thing):
        for label, member in _members(thing):
            call = label if isinstance(member, property) else _signature(label, member)
            yield f"**`{' '.join(call.split())}`** {_prose(member)}"


def _members(cls: type) -> list[tuple[str, Any]]:
    """What a user calls. A method, a step rule or a term only fills in its base's protocol."""
    bases = (jo.Method, jo.prox.Prox)
    if cls in (*_STEP_RULES, jo.Point) or (issubclass(cls, bases) and cls not in bases):
        return []
    return [
        (name, member)
        for name, member in vars(cls).items()
        if (inspect.isfunction(member) or isinstance(member, property))
        and member.__doc__
        and not name.startswith("_")
        and (cls is not jo.Problem or name in _PROBLEM_MEMBERS)
    ]


def _signature(name: str, thing: Any) -> str:
    """Without annotations, which print differently from one Python or JAX to the next."""
    words = []
    for each in inspect.signature(thing).parameters.values():
        if each.kind is each.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        if each.name != "self":
            word = f"**{each.name}" if each.kind is each.VAR_KEYWORD else each.name
            words.append(word if each.default is each.empty else f"{word}={_shown(each.default)}")
    return textwrap.fill(f"{name}({', '.join(words)})", 100, subsequent_indent="    ")


def _shown(default: Any) -> str:
    if inspect.isfunction(default):
        return f"jo.{default.__name__}"
    if isinstance(default, enum.Enum):
        return f"jo.Status.{default.name}"
    return f"jo.{default!r}" if dataclasses.is_dataclass(default) else repr(default)


def _prose(thing: Any) -> str:
    """A docstring as Markdown."""
    parts = []
    for paragraph in inspect.cleandoc(thing.__doc__).split("\n\n"):
        head, _, body = paragraph.partition("\n")
        if head in ("Args:", "Attributes:"):
            items = re.sub(r"\n +", " ", textwrap.dedent(body))
            paragraph = re.sub(r"(?m)^([*\w, ]+):", r"- `\1`:", items)
        elif ">>>" in paragraph:
            paragraph = (
                f"```pycon\n{textwrap.dedent(body if head == 'Example:' else paragraph)}\n```"
            )
        parts.append(paragraph)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
