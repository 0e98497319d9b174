"""The public surface of the installed package, as plain values.

To record a release: `python tests/surface.py > tests/data/surface/COMMIT.json`.
"""

import ast
import dataclasses
import inspect
import json
import re
import textwrap
from pathlib import Path

import yaml

import ensf_lr
import ensf_lr.conf

PACKAGE, CONF = Path(ensf_lr.__file__).parent, Path(ensf_lr.conf.__file__).parent


def own_bases(kind):
    return [base for base in kind.__mro__ if base.__module__.startswith("ensf_lr.")]


def signature(function):
    """List the parameters as `name`, `name=default`, `*` and `**`, without annotations."""
    listed = []
    for p in inspect.signature(function).parameters.values():
        if p.kind in (p.VAR_POSITIONAL, p.KEYWORD_ONLY) and "*" not in listed:
            listed.append("*")
        if p.kind == p.VAR_KEYWORD:
            listed.append("**")
        elif p.kind != p.VAR_POSITIONAL and p.name != "self":
            default = re.sub(r"<.*>", "object", repr(p.default))
            listed.append(p.name if p.default is p.empty else f"{p.name}={default}")
    return listed


def attributes(kind):
    """Return the public names that instances are given: fields, buffers and `self.name = …`."""
    names = set(getattr(kind, "_fields", ()))
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    for base in own_bases(kind):
        names |= set(vars(base).get("__annotations__", ()))
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base)))):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                names |= {node.attr} if ast.unparse(node.value) == "self" else set()
    return {name for name in names if name[0] != "_"}


def python_surface():
    """Map each name, and each `Class.member`, to its parameters, or to None if it has none."""
    found = {}
    for name in ensf_lr.__all__:
        value = getattr(ensf_lr, name)
        is_error = inspect.isclass(value) and issubclass(value, Exception)
        found[name] = None if is_error else signature(value)
        if inspect.isclass(value):
            members = {key for base in own_bases(value) for key in vars(base) if key[0] != "_"}
            for key in sorted(members | attributes(value)):
                member = getattr(value, key, None)
                is_method = inspect.isfunction(member) or inspect.ismethod(member)
                found[f"{name}.{key}"] = signature(member) if is_method else None
    return found


def leaves(node, prefix=""):
    for key, value in node.items():
        if isinstance(value, dict) and value:
            yield from leaves(value, f"{prefix}{key}.")
        elif key != "defaults":
            yield f"{prefix}{key}", value


def config_surface():
    """Map each config file, which is a command or an option of a group, to its keys and values."""
    return {
        path.relative_to(CONF).with_suffix("").as_posix(): dict(
            leaves(yaml.safe_load(path.read_text("utf-8")))
        )
        for path in sorted(CONF.rglob("*.yaml"))
        if path.parent.name != "help"
    }


def flags():
    sources = (path.read_text("utf-8") for path in (PACKAGE / "app").rglob("*.py"))
    return sorted({f for text in sources for f in re.findall(r'add_argument\(\s*"(-[\w-]+)', text)})


if __name__ == "__main__":
    sections = {"python": python_surface(), "config": config_surface()}
    blocks = [
        f'"{title}": {{\n' + ",\n".join(json.dumps(dict([e]))[1:-1] for e in each.items()) + "\n}"
        for title, each in sections.items()
    ]
    print("{\n" + ",\n".join([*blocks, f'"flags": {json.dumps(flags())}']) + "\n}")
