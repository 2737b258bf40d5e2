"""Formulas in x, y and z. Python's parser reads them, and only listed operations are done."""

import ast
import re
import warnings
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from lodfenics.support.text import as_text

_LONGEST = 2000  # Characters.
_DEEPEST = 100  # Operations within each other.
_GREATEST_EXPONENT = 400  # Beyond the range of a double even for the base 10.

_AXES = ("x", "y", "z")
_CONSTANTS = {"pi": np.pi, "e": np.e}
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "hypot")},
    **{name: getattr(np, name) for name in ("exp", "log", "log2", "log10", "sqrt")},
    **{name: getattr(np, name) for name in ("abs", "sign", "floor", "ceil", "where")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2")},
    "ln": np.log,
    "min": np.minimum,
    "max": np.maximum,
}


class Formula:
    """A callable of `x`, shape (3, n), that gives shape (n,). True is 1 and false is 0."""

    def __init__(self, text: str) -> None:
        self.__qualname__ = text.strip()  # The name under which a field records a callable.
        self.tree = syntax_tree(text)
        try:
            self(np.zeros((3, 1)))  # All parts are evaluated, so this meets any mistake.
        except ValueError as error:
            raise ValueError(f"In the formula {quoted(text)}: {error}.") from None

    def __call__(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):  # The caller names the place of a value that is not finite.
            return np.broadcast_to(_value(self.tree, x), x.shape[1:]).astype(float)


def number_or_formula(text: str) -> float | Formula:
    """The value of a formula that has no x, y or z, and else the formula."""
    formula = Formula(text)
    if _varies(formula.tree):
        return formula
    if not np.isfinite(value := float(formula(np.zeros((3, 1)))[0])):
        raise ValueError(f"The formula {quoted(text)} has no finite value.")
    return value


def quoted(text: str) -> str:
    """A user's text, short enough for a message."""
    return repr(text if len(text) <= 70 else f"{text[:67]}...")


def syntax_tree(text: str) -> ast.expr:
    """The tree of one expression of limited length and depth, in which `^` is a power."""
    if len(text) > _LONGEST:
        raise ValueError(f"{quoted(text)} is longer than {_LONGEST} characters.")
    # Strings, which name files, stay as they are.
    spelling = {"^": "**", "\n": " ", "#": "?"}
    source = re.sub(
        r"""'[^']*'|"[^"]*"|[\^\n#]""", lambda m: spelling.get(m[0], m[0]), as_text(text)
    )
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise ValueError(
            f"Cannot read {quoted(text)}. Check its brackets, and write products with a star, as "
            "in 2*x."
        ) from None
    layer: list[ast.AST] = [tree]
    for _ in range(_DEEPEST):
        layer = [child for node in layer for child in ast.iter_child_nodes(node)]
    if layer:
        raise ValueError(f"{quoted(text)} nests more than {_DEEPEST} operations.")
    return tree


def _varies(tree: ast.expr) -> bool:
    return any(isinstance(node, ast.Name) and node.id in _AXES for node in ast.walk(tree))


def _value(node: ast.expr, x: np.ndarray) -> Any:
    def of(part: ast.expr) -> np.ndarray:
        return np.asarray(_value(part, x), dtype=float)

    match node:
        case ast.Constant(int() | float() as value) if not isinstance(value, bool):
            if abs(value) > 1e308:
                raise ValueError("a number is too large")
            return float(value)
        case ast.Name(name) if name in _AXES:
            return x[_AXES.index(name)]
        case ast.Name(name) if name in _CONSTANTS:
            return _CONSTANTS[name]
        case ast.Name(name):
            raise ValueError(f"{name} is unknown. The names are x, y, z, pi and e")
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](of(operand))
        case ast.BinOp(left, ast.Pow(), right):
            base, exponent = of(left), of(right)
            if not _varies(right) and not abs(exponent) <= _GREATEST_EXPONENT:
                raise ValueError(f"an exponent may be at most {_GREATEST_EXPONENT} in size")
            return np.power(base, exponent)
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](of(left), of(right))
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
            raise ValueError("write `and` for &, and `or` for |")
        case ast.BoolOp(op, values):
            return reduce(_OPERATORS[type(op)], map(of, values))
        case ast.Compare(left, ops, rights) if all(type(op) in _OPERATORS for op in ops):
            links = zip(ops, pairwise(map(of, [left, *rights])), strict=True)
            return reduce(np.logical_and, (_OPERATORS[type(op)](*pair) for op, pair in links))
        case ast.IfExp(test, body, otherwise):
            return np.where(of(test), of(body), of(otherwise))
        case ast.Call(ast.Name("min" | "max" as name), arguments, []) if len(arguments) > 2:
            return reduce(_FUNCTIONS[name], map(of, arguments))
        case ast.Call(ast.Name(name), arguments, []):
            return _function(name, len(arguments))(*map(of, arguments))
    raise ValueError(f"{quoted(ast.unparse(node))} is not allowed")


def _function(name: str, given: int) -> Any:
    """That of this name, if it takes so many arguments."""
    if name not in _FUNCTIONS:
        raise ValueError(f"{name} is not one of the functions {', '.join(sorted(_FUNCTIONS))}")
    count = 3 if name == "where" else _FUNCTIONS[name].nin
    if given != count:
        noun = "argument" if count == 1 else "arguments"
        raise ValueError(f"{name} takes {count} {noun}, not {given}")
    return _FUNCTIONS[name]
