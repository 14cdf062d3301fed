"""Refuse what one layer of the package takes from the inside of another.

Usage: ``python validation/layers.py [PACKAGE]``. import-linter checks the direction of imports.
A layer may use what another's ``__init__.py`` exports, and the modules of ``_core``. It may not use
a private attribute that it does not define, nor, on another object, one that a layer which it
imports defines too: no reader could tell whose that is.
"""

import ast
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

# Those of named tuples, and a hook that skfolio gives its subclasses.
FOREIGN = {"_asdict", "_fields", "_make", "_replace", "_clean_previous_weights"}
OWN = {"self", "cls"}


def is_private(name: object) -> bool:
    """One leading underscore."""
    return isinstance(name, str) and name.startswith("_") and not name.startswith("__")


def attributes(tree: ast.AST) -> Iterator[tuple[ast.AST, ast.expr, str]]:
    """Each use of a private attribute, also through getattr: the place, the object and the name."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and is_private(node.attr):
            yield node, node.value, node.attr
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in (
            "getattr",
            "hasattr",
            "setattr",
        ):
            name = getattr(node.args[1], "value", None)
            if is_private(name):
                yield node, node.args[0], name


def members(tree: ast.AST) -> set[str]:
    """The names that classes define, or set on their own instances."""
    names = {
        name
        for node, owner, name in attributes(tree)
        if isinstance(getattr(node, "ctx", None), ast.Store) and ast.unparse(owner) in OWN
    }
    for node in ast.walk(tree):
        for item in node.body if isinstance(node, ast.ClassDef) else ():
            targets = getattr(item, "targets", [getattr(item, "target", item)])
            names |= {getattr(x, "name", getattr(x, "id", "")) for x in targets}
    return names


def imports(tree: ast.AST, path: Path, root: Path) -> Iterator[tuple[ast.AST, list[str]]]:
    """Each imported name's dotted path below the package."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            level, module = getattr(node, "level", 0), getattr(node, "module", None)
            above = path.relative_to(root.parent).parts[:-level] if level else ()
            for name in node.names:
                first, *rest = ".".join(filter(None, [*above, module, name.name])).split(".")
                if first == root.name and rest:
                    yield node, rest


def faults(root: Path) -> Iterator[str]:
    """As lines for a terminal."""
    trees = {path: ast.parse(path.read_text("utf-8")) for path in sorted(root.rglob("*.py"))}
    layers = {path: path.relative_to(root).parts[0].removesuffix(".py") for path in trees}
    defined, used, exported = defaultdict(set), defaultdict(set), defaultdict(set)
    for path, tree in trees.items():
        defined[layers[path]] |= members(tree)
        used[layers[path]] |= {parts[0] for _, parts in imports(tree, path, root)}
        if path == root / layers[path] / "__init__.py":
            exported[layers[path]] |= {parts[-1] for _, parts in imports(tree, path, root)}
            exported[layers[path]] |= {getattr(node, "name", "") for node in tree.body}
    for path, tree in trees.items():
        layer = layers[path]
        for node, (other, *rest) in imports(tree, path, root):
            offered = other == "_core" or (len(rest) < 2 and {*rest} <= exported[other])
            if other != layer and (not offered or any(map(is_private, rest))):
                yield f"{path}:{node.lineno}: {other} does not export {'.'.join(rest)}"
        below = set().union(*(defined[other] for other in used[layer] - {layer}))
        for node, owner, name in attributes(tree):
            ambiguous = name in below and ast.unparse(owner) not in OWN
            if name not in FOREIGN and (name not in defined[layer] or ambiguous):
                yield f"{path}:{node.lineno}: {name} is private to another layer"


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1] / "tailparity"
    sys.exit("\n".join(faults(folder)) or None)
