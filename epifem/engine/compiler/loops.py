"""The loops of a generated kernel, around its statements.

The statements of one vector form a chain too long for the processor to overlap with the next vector's. A long
list is therefore cut in two, and each half runs over a tile of vectors. What the second half needs from the
first waits in `held`.
"""

import re

TILE = 8
_WORTH_CUTTING = 40  # statements

_ACROSS_PATHS = (
    """    table = step * per_path.shape[1] * lanes
    for first in range(0, nodes, {tile}):
        for lane in range(0, lanes, {width}):
""",
    """            for node in range(first, min(first + {tile}, nodes)):
                at, spot = node * lanes + lane, (node - first) * {width}
""",
)
_ACROSS_NODES = (
    "    for first in range(0, nodes, {span}):\n",
    """        for at in range(first, min(first + {span}, nodes), {width}):
            spot = at - first
""",
)
NAMES = frozenset(re.findall(r"\w+", "".join(_ACROSS_PATHS + _ACROSS_NODES)))


def loops(statements: list[str], width: int, across_nodes: bool) -> tuple[str, int]:
    """The source of a kernel's loops, and how many tiles `held` must hold.

    Variables are assigned once; stores come last.
    """
    sizes = {"tile": TILE, "width": width, "span": TILE * width}
    outer, inner = (text.format(**sizes) for text in (_ACROSS_NODES if across_nodes else _ACROSS_PATHS))
    halves, held = _cut(statements, sizes["span"])
    indent = " " * (12 if across_nodes else 16)
    bodies = ("".join(f"{indent}{line}\n" for each in half for line in each.splitlines()) for half in halves)
    return outer + "".join(inner + body for body in bodies), held


def _cut(statements: list[str], span: int) -> tuple[list[list[str]], int]:
    computed = [k for k, each in enumerate(statements) if not _is_access(each)]
    if len(computed) < _WORTH_CUTTING:
        return [statements], 0
    middle = computed[len(computed) // 2]
    later = set(re.findall(r"\w+", " ".join(statements[middle:])))
    before, restored, held = [], [], 0
    for statement in statements[:middle]:
        before.append(statement)
        name = statement.split()[0]
        if name not in later or not statement.startswith(f"{name} = "):
            continue
        if _is_access(statement):
            restored.append(statement)
        else:
            before.append(f"store(held, {held * span} + spot, {name})")
            restored.append(f"{name} = load(held, {held * span} + spot)")
            held += 1
    return [before, restored + statements[middle:]], held


def _is_access(statement: str) -> bool:
    return re.fullmatch(r"(\w+ = (load|splat)\([^()]*\)|(prefetch|store)\(.*)", statement) is not None
