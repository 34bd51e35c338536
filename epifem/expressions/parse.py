"""Text to expression trees. Python's parser reads the text; only the syntax listed here is accepted."""

import ast
import math
import re
import warnings
from collections.abc import Callable, Collection
from functools import lru_cache, reduce

from epifem.errors import EpifemError, plural, suggest
from epifem.expressions.tree import Expr, call, number, symbol, total

MAX_LENGTH = 4000
MAX_NESTING = 50

_BINARY = {ast.Mult: "*", ast.Div: "/", ast.Pow: "**", ast.Mod: "%"}
_COMPARE = {ast.Lt: "<", ast.LtE: "<=", ast.Eq: "==", ast.NotEq: "!=", ast.Gt: "<", ast.GtE: "<="}
_PLAIN = {"exp", "log", "sqrt", "abs", "floor", "sin", "cos", "tan", "tanh", "arctan"}
_DERIVED: dict[str, tuple[int, Callable[..., Expr]]] = {
    "where": (3, lambda test, yes, no: call("where", test, yes, no)),
    "conv": (2, lambda kernel, density: call("conv", kernel, density)),
    "total": (1, lambda a: call("total", a)),
    "region_total": (1, lambda a: call("region_total", a)),
    "pooled": (1, lambda a: call("pooled", a)),
    "contacts": (1, lambda a: call("contacts", a)),
    "met": (2, lambda infected, everyone: call("met", infected, everyone)),
    "clip": (3, lambda a, low, high: call("min", call("max", a, low), high)),
    "ln": (1, lambda a: call("log", a)),
    "log10": (1, lambda a: call("log", a) / math.log(10)),
    "cosh": (1, lambda a: (call("exp", a) + call("exp", -a)) / 2),
    "sinh": (1, lambda a: (call("exp", a) - call("exp", -a)) / 2),
    "ceil": (1, lambda a: -call("floor", -a)),
    "sign": (1, lambda a: call("<", 0, a) - call("<", a, 0)),
    "hypot": (2, lambda a, b: call("sqrt", a * a + b * b)),
}
_EXTREMES = {"min": "min", "max": "max", "minimum": "min", "maximum": "max"}
FUNCTIONS = frozenset({*_PLAIN, *_DERIVED, *_EXTREMES})
WORDS = frozenset({"and", "or", "not", "if", "else"})

_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")


@lru_cache(maxsize=4096)
def parse(text: str) -> Expr:
    """The tree of a formula such as "beta * S * I / N"."""
    if len(text) > MAX_LENGTH:
        raise EpifemError(
            f"The expression {text[:40]!r}... has {len(text):,} characters; the limit is {MAX_LENGTH:,}. "
            "Split it into named parameters or definitions."
        )
    return _Reader(text).read()


def require_known(expr: Expr, known: Collection[str], where: str) -> None:
    """Refuse a name outside `known`. `where` completes the sentence "Unknown name ... in"."""
    for name in sorted(expr.names.difference(known)):
        raise EpifemError(f"Unknown name {name!r} in {where}. {suggest(name, sorted(known))}")


class _Reader:
    def __init__(self, text: str) -> None:
        self.text = text
        self.names: list[str] = []

    def read(self) -> Expr:
        if "#" in self.text:
            raise self.refusal("'#' is not allowed. Remove the comment")
        # Placeholders keep Python's keywords (lambda) and its Unicode folding away from the user's names.
        source = _NAME.sub(self.placeholder, " ".join(self.text.split()))
        source = source.replace("^", "**").replace("\N{MINUS SIGN}", "-")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                tree = ast.parse(source, mode="eval")
        except (RecursionError, MemoryError):
            raise self.too_deep() from None
        except (SyntaxError, ValueError) as error:
            if "too many nested" in str(error):
                raise self.too_deep() from None
            raise self.refusal("check its brackets and operators, and write products with *") from None
        return self.visit(tree.body, 0)

    def placeholder(self, match: re.Match[str]) -> str:
        if match[0] in WORDS:
            return match[0]
        self.names.append(match[0])
        return f"_{len(self.names) - 1}"

    def name(self, node: ast.Name) -> str:
        if not re.fullmatch(r"_\d+", node.id) or int(node.id[1:]) >= len(self.names):
            raise self.refusal("a name holds a character that is not a letter, a digit or _")
        return self.names[int(node.id[1:])]

    def refusal(self, reason: str) -> EpifemError:
        shown = self.text if len(self.text) <= 200 else self.text[:200] + "..."
        return EpifemError(f"Cannot read the expression {shown!r}: {reason}.")

    def too_deep(self) -> EpifemError:
        return self.refusal(f"it is nested more than {MAX_NESTING} deep. Split it into named parts")

    def visit(self, node: ast.expr, depth: int) -> Expr:
        if depth > MAX_NESTING:
            raise self.too_deep()

        def inner(child: ast.expr) -> Expr:
            return self.visit(child, depth + 1)

        match node:
            case ast.Constant(value=int() | float() as value):
                if abs(value) > 1.7e308:
                    raise self.refusal("a number is too large for floating point")
                return number(value)
            case ast.Name():
                return number(math.pi) if self.name(node) == "pi" else symbol(self.name(node))
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return _sum(node, inner)
            case ast.BinOp() if type(node.op) in _BINARY:
                return call(_BINARY[type(node.op)], inner(node.left), inner(node.right))
            case ast.UnaryOp(op=ast.USub()):
                return -inner(node.operand)
            case ast.UnaryOp(op=ast.UAdd()):
                return inner(node.operand)
            case ast.UnaryOp(op=ast.Not()):
                return call("==", inner(node.operand), 0)
            case ast.BoolOp() | ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
                operands = node.values if isinstance(node, ast.BoolOp) else [node.left, node.right]
                if isinstance(node, ast.BinOp) and not all(
                    isinstance(each, ast.Compare | ast.BinOp | ast.BoolOp) for each in operands
                ):
                    raise self.refusal("join comparisons with 'and' and 'or'")
                truths = [call("!=", inner(each), 0) for each in operands]
                return _extreme("min" if isinstance(node.op, ast.And | ast.BitAnd) else "max", truths)
            case ast.IfExp():
                return call("where", inner(node.test), inner(node.body), inner(node.orelse))
            case ast.Compare() if all(type(op) in _COMPARE for op in node.ops):
                sides = [inner(each) for each in (node.left, *node.comparators)]
                pairs = zip(node.ops, sides, sides[1:], strict=False)
                return _extreme("min", [_comparison(op, a, b) for op, a, b in pairs])
            case ast.Call(func=ast.Name() as function, keywords=[]):
                return self.function(self.name(function), [inner(arg) for arg in node.args])
        raise self.refusal(
            "only numbers (with a decimal point), names, + - * / ** %, comparisons and functions "
            "such as exp(x) are allowed"
        )

    def function(self, name: str, args: list[Expr]) -> Expr:
        if name not in FUNCTIONS:
            raise self.refusal(f"{name!r} is not a function. {suggest(name, sorted(FUNCTIONS))}".rstrip("."))
        if name in _EXTREMES:
            if len(args) < 2:
                raise self.refusal(f"{name} takes two or more arguments")
            return _extreme(_EXTREMES[name], args)
        if name == "contacts" and len(args) == 2:
            if args[0].op != "symbol":
                raise self.refusal(
                    "contacts takes the name of a setting first, as in contacts(school, I / N)"
                )
            return call(name, *args)
        count, build = _DERIVED.get(name, (1, lambda a: call(name, a)))
        if len(args) != count:
            raise self.refusal(f"{name} takes {plural(count, 'argument')}, not {len(args)}")
        if name == "conv" and args[0].op != "symbol":
            raise self.refusal("conv takes the name of one of the model's kernels first, as in conv(K, I)")
        return build(*args)


def _sum(node: ast.expr, visit: Callable[[ast.expr], Expr]) -> Expr:
    """A chain of + and -, read in a loop: a long sum is not deep nesting."""
    terms = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        terms.append(("+" if isinstance(node.op, ast.Add) else "-", visit(node.right)))
        node = node.left
    terms.reverse()
    if len(terms) > 8:
        return total([visit(node), *(term if sign == "+" else -term for sign, term in terms)])
    return reduce(lambda left, term: call(term[0], left, term[1]), terms, visit(node))


def _comparison(op: ast.cmpop, a: Expr, b: Expr) -> Expr:
    return call(_COMPARE[type(op)], *((b, a) if isinstance(op, ast.Gt | ast.GtE) else (a, b)))


def _extreme(op: str, args: list[Expr]) -> Expr:
    half = len(args) // 2
    return call(op, _extreme(op, args[:half]), _extreme(op, args[half:])) if half else args[0]
