"""What a function's bytecode and closure show of the names that it uses."""

import contextlib
import dis
import functools
import types
from typing import Any, NamedTuple

_LOADS = {"LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF", "LOAD_ATTR", "LOAD_METHOD"}
_CONSTANTS = {"LOAD_CONST", "LOAD_SMALL_INT"}


class Names(NamedTuple):
    """Names by their use. `accumulated` ones are added to, as in `n += 1` or `log.append(x)`."""

    read: frozenset[str]
    accumulated: frozenset[str]
    globals: frozenset[str]
    assigned: frozenset[str]
    assigned_attributes: frozenset[str]
    imported: frozenset[str]


@functools.lru_cache(4096)
def names_in(code: types.CodeType) -> Names:
    """The names in `code` and in the functions that it defines."""
    ops = [op for op in dis.get_instructions(code) if op.opname != "EXTENDED_ARG"]
    read, accumulated = set[str](), set[str]()
    for n, op in enumerate(ops):
        if op.opname in _LOADS:
            after = ops[n + 1 : n + 3]
            logs = after[0].opname in _LOADS and after[0].argval == "append"
            counts = after[0].opname in _CONSTANTS and after[-1].argrepr == "+="
            (accumulated if logs or counts else read).add(op.argval)

    def used_by(*opnames: str) -> set[str]:
        return {op.argval for op in ops if op.opname in opnames}

    own = (
        read,
        accumulated,
        used_by("LOAD_GLOBAL", "LOAD_NAME"),
        used_by("STORE_DEREF"),
        used_by("STORE_ATTR"),
        used_by("IMPORT_NAME"),
    )
    inner = [names_in(const) for const in code.co_consts if isinstance(const, types.CodeType)]
    return Names(*(frozenset().union(*sets) for sets in zip(own, *inner, strict=True)))


def closure_of(fn: types.FunctionType) -> dict[str, Any]:
    """The variables that `fn` closes over, without those that have no value yet."""
    found = {}
    for name, cell in zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):
            found[name] = cell.cell_contents
    return found
