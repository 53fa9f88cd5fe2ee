"""From the `method` argument to a method object."""

import difflib
from collections.abc import Callable, Mapping
from typing import NamedTuple

from .._protocol.method import Method


class Catalogue(NamedTuple):
    """The methods of one entry point.

    Attributes:
        entry: Its name, and that of its kind of problem in `Method.solves`.
        methods: Each name, with what builds its default form.
        aliases: Other spellings of those names.
        large: The method to suggest when a dense one would not fit in memory.
        borrows: Other kinds of problem whose methods it takes too.
    """

    entry: str
    methods: Mapping[str, Callable[[], Method]]
    aliases: Mapping[str, str]
    large: str
    borrows: tuple[str, ...] = ()

    def choose(self, method: object) -> Method:
        """The method that a name, a class or an object stands for."""
        if isinstance(method, str):
            method = self._look_up(method)
        elif isinstance(method, type) and issubclass(method, Method):
            method = method()
        if not isinstance(method, Method):
            cure = (
                "Wrap an Optax optimiser: jo.Optax(optimizer)."
                if hasattr(method, "update")
                else f"The names are: {', '.join(self.methods)}."
            )
            raise TypeError(
                f"method must be a name or a method object, not a {type(method).__name__}. {cure}"
            )
        if not {self.entry, *self.borrows} & set(method.solves):
            raise ValueError(
                f"method {type(method).__name__} is for {' and '.join(method.solves)}, not "
                f"{self.entry}. Choose from: {', '.join(self.methods)}."
            )
        return method

    def knows(self, name: str) -> bool:
        return _plain(name) in map(_plain, (*self.methods, *self.aliases))

    def _look_up(self, name: str) -> Method:
        spellings = {_plain(s): self.aliases.get(s, s) for s in (*self.methods, *self.aliases)}
        if _plain(name) in spellings:
            return self.methods[spellings[_plain(name)]]()
        nearest = difflib.get_close_matches(_plain(name), spellings, n=1, cutoff=0.5)
        hint = f" Did you mean {spellings[nearest[0]]!r}?" if nearest else ""
        raise ValueError(
            f"Unknown method {name!r} for {self.entry}.{hint} "
            f"Choose from: {', '.join(self.methods)}."
        )


def _plain(name: str) -> str:
    return "".join(filter(str.isalnum, name.lower()))
