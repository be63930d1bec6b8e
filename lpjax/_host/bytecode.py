"""The names that some code uses, and how."""

import dis
import functools
import types
from typing import NamedTuple

_LOADS = {"LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF", "LOAD_ATTR", "LOAD_METHOD"}


class Names(NamedTuple):
    """What some code reads, and what it only adds to, as in `n += 1` or `log.append(x)`."""

    read: frozenset[str]
    tallied: frozenset[str]
    globals: frozenset[str]
    assigned: frozenset[str]
    assigned_attributes: frozenset[str]
    imported: frozenset[str]


@functools.lru_cache(4096)
def names_in(code: types.CodeType) -> Names:
    ops = [op for op in dis.get_instructions(code) if op.opname != "EXTENDED_ARG"]
    read, tallied = set[str](), set[str]()
    for n, op in enumerate(ops):
        if op.opname in _LOADS:
            after = ops[n + 1 : n + 3]
            logs = after[0].opname in _LOADS and after[0].argval == "append"
            counts = after[-1].argrepr == "+=" and after[0].opname in (
                "LOAD_CONST",
                "LOAD_SMALL_INT",
            )
            (tallied if logs or counts else read).add(op.argval)

    def used_by(*opnames: str) -> set[str]:
        return {op.argval for op in ops if op.opname in opnames}

    own = (
        read,
        tallied,
        used_by("LOAD_GLOBAL", "LOAD_NAME"),
        used_by("STORE_DEREF"),
        used_by("STORE_ATTR"),
        used_by("IMPORT_NAME"),
    )
    inner = [names_in(const) for const in code.co_consts if isinstance(const, types.CodeType)]
    return Names(*(frozenset().union(*sets) for sets in zip(own, *inner, strict=True)))
