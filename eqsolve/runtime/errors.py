"""The library's exceptions, and the helpers that word them."""

import difflib
import inspect
import types
import warnings
from collections.abc import Iterable, Sequence


class InputError(ValueError):
    """The inputs are not a valid problem. The message lists each fault with its remedy."""


class SolveError(RuntimeError):
    """The solver did not reach an equilibrium."""


class NoEquilibriumError(SolveError):
    """The system has no equilibrium under the chosen normalization."""


class Unsaid(str):
    """The default of a text argument. Its type tells it from the same text passed by the user."""


def users_frame() -> tuple[types.FrameType, int]:
    """The nearest frame outside the library, and how many calls up from the caller it is."""
    frame, depth = inspect.currentframe(), -1
    assert frame is not None
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "eqsolve":
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the line of the user's own code that led to it."""
    warnings.warn(message, category, stacklevel=users_frame()[1] + 1)


def raise_problems(problems: Sequence[str]) -> None:
    """Raise one `InputError` that lists every problem, if there is any."""
    distinct = list(dict.fromkeys(problems))
    if len(distinct) == 1:
        raise InputError(distinct[0])
    if distinct:
        lines = "".join(f"\n- {problem}" for problem in distinct)
        raise InputError(f"The input has {len(distinct)} problems:{lines}")


def listing(items: Iterable[object], most: int = 6) -> str:
    """The first few items, and a count of the rest."""
    names = [str(item) for item in items]
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def suggestion(name: object, known: Iterable[object]) -> str:
    """What to say after reporting that `name` is not among `known`."""
    names = {str(option).lower(): str(option) for option in known}
    close = difflib.get_close_matches(str(name).lower(), names, n=1)
    if close:
        return f"Did you mean {names[close[0]]!r}?"
    return f"Choose from {listing(map(repr, names.values()), 12)}."


def check_choice(argument: str, value: object, choices: Sequence[object]) -> None:
    """Raise an `InputError` unless the argument's value is one of the choices."""
    if value not in choices:
        raise InputError(f"{argument}={value!r} is not an option. {suggestion(value, choices)}")


def check_count(argument: str, value: object, least: int = 1) -> None:
    """Raise an `InputError` unless the argument's value is an integer of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise InputError(f"{argument} must be an integer of at least {least}, not {value!r}.")
