"""The sizes beyond which a call is refused, before memory or evaluations are spent on it."""

MAX_NODES = 500
MAX_DIRECTIONS = 10**8
# 34 GB in float64, and an estimate holds several arrays of the size of its result.
MAX_ENTRIES = 2**32


def check_nodes(L: int) -> None:
    if L > MAX_NODES:
        raise ValueError(
            f"`L={L:,}` is beyond the limit of {MAX_NODES}. More than about 8 nodes gain no "
            "accuracy; to average noise, raise `N` instead."
        )


def check_directions(count: int, name: str) -> None:
    if count > MAX_DIRECTIONS:
        raise ValueError(
            f"`{name}={count:,}` is beyond the limit of {MAX_DIRECTIONS:,}, as all its values are "
            "held at once. Pass fewer, and average the estimates from several keys."
        )


def check_entries(what: str, entries: int, remedy: str) -> None:
    if entries > MAX_ENTRIES:
        raise ValueError(
            f"{what} would have {entries:,} entries, or {8e-9 * entries:,.0f} GB in float64. The "
            f"limit is 2**32 entries. {remedy}."
        )
