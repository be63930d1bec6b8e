"""Writes api.md and the pages in api/ from the docstrings of everything public."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

import lpjax

DOCS = Path(__file__).parent

# Each page's title and names. A name in `lpjax.__all__` that none lists is an error.
TOPICS = {
    "gradients": (
        "Gradients and Jacobians",
        "lp_grad lp_value_and_grad lp_jacobian lp_jvp Options stencil Stencil",
    ),
    "estimates": (
        "Error bars and Hessians",
        "lp_estimate Estimate Status lp_hessian lp_hessian_estimate HessianEstimate",
    ),
    "checking": ("Checking derivatives", "check_grads GradCheck"),
    "training": (
        "Training",
        "lp_transform LpState LpStatusState scale_by_size keep_inside differentiable fallbacks",
    ),
    "blackbox": ("Black boxes", "blackbox"),
    "directions": ("Directions", "directions"),
    "dependence": (
        "Dependent inputs",
        "dependent_grad scale_by_metric sensitivity Sensitivity dependence",
    ),
    "theory": ("Samplers and theory", "random theory"),
}


def signature(function: Any) -> str:
    """Without annotations, and with shared options left as `**options`."""
    found = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    own = [p for p in parameters if p.name not in lpjax.Options.__annotations__]
    if len(parameters) - len(own) == len(lpjax.Options.__annotations__):
        parameters = [*own, inspect.Parameter("options", inspect.Parameter.VAR_KEYWORD)]
    text = str(inspect.Signature([p for p in parameters if p.name != "self"]))
    return re.sub(r"<(?:function|class|module) '?([\w.]+)[^>]*>", r"\1", text)


def markdown(docstring: str) -> str:
    def section(match: re.Match) -> str:
        title, body = match[1], textwrap.dedent(match[2]).strip()
        if title.startswith("Example"):
            return f"```pycon\n{body}\n```\n\n"
        if title in ("Args", "Attributes"):
            body = re.sub(r"^(\S+):", r"- `\1`:", body, flags=re.M).replace("\n    ", "\n  ")
        return f"**{title}**\n\n{body}\n\n"

    sections = r"^(\w+):\n((?:    .*\n|\n)+)"
    return re.sub(sections, section, docstring + "\n", flags=re.M).strip()


def entry(name: str, value: Any) -> Iterator[str]:
    yield f"### `{name}`"
    if not inspect.isclass(value):
        yield f"`{name.rpartition('.')[2]}{signature(value)}`"
    yield markdown(inspect.getdoc(value) or "")
    for member, attribute in vars(value).items() if inspect.isclass(value) else ():
        is_method = inspect.isfunction(attribute)
        if (
            member[0] != "_"
            and (is_method or isinstance(attribute, property | cached_property))
            and attribute.__doc__
        ):
            yield f"#### `.{member}{signature(attribute) if is_method else ''}`"
            yield markdown(inspect.getdoc(attribute) or "")


def chapter(module: ModuleType) -> Iterator[str]:
    yield f"## {module.__name__}\n\n{markdown(inspect.getdoc(module) or '')}"
    members = [(name, getattr(module, name)) for name in module.__all__]
    for name, value in sorted(members, key=lambda member: inspect.isclass(member[1])):
        if not inspect.ismodule(value):
            yield from entry(f"{module.__name__}.{name}", value)


def pages() -> dict[Path, str]:
    listed = {name for _, names in TOPICS.values() for name in names.split()}
    assert listed == set(lpjax.__all__), listed ^ set(lpjax.__all__)
    found, rows = {}, []
    for page, (title, names) in TOPICS.items():
        parts = [f"# {title}"]
        for name in names.split():
            value = getattr(lpjax, name)
            parts += chapter(value) if inspect.ismodule(value) else entry(f"lpjax.{name}", value)
        found[DOCS / "api" / f"{page}.md"] = "\n\n".join(parts) + "\n"
        rows.append(f"| [{title}](api/{page}.md) | `{'`, `'.join(names.split())}` |\n")
    header = "# API reference\n\nBuilt from the docstrings by `make docs`.\n\n"
    header += "| page | names |\n|---|---|\n"
    return found | {DOCS / "api.md": header + "".join(rows)}


if __name__ == "__main__":
    for path, text in pages().items():
        path.parent.mkdir(exist_ok=True)
        path.write_text(text, encoding="utf-8")
