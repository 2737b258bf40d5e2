"""Formulas in x, y and z. Python's parser reads them, and only listed operations are done."""

import ast
import re
import warnings
from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from lodfenics.support.text import as_text

_LONGEST = 2000  # Characters.
_DEEPEST = 100  # Operations within each other.
_GREATEST_EXPONENT = 400  # Beyond the range of a double even for the base 10.

type _Term = Callable[[np.ndarray], Any]

_AXES = ("x", "y", "z")
_CONSTANTS = {"pi": np.pi, "e": np.e}
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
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
        tree = syntax_tree(text)
        try:
            self._term = _term(tree)
        except ValueError as error:
            raise ValueError(f"In the formula {quoted(text)}: {error}.") from None

    def __call__(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):  # The caller names the place of a value that is not finite.
            return np.broadcast_to(self._term(x), x.shape[1:]).astype(float)


def number_or_formula(text: str) -> float | Formula:
    """The value of a formula that has no x, y or z, and else the formula."""
    formula = Formula(text)
    if _varies(syntax_tree(text)):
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


def _term(node: ast.expr) -> _Term:
    match node:
        case ast.Constant(int() | float() as value) if not isinstance(value, bool):
            if abs(value) > 1e308:
                raise ValueError("a number is too large")
            return lambda _: float(value)
        case ast.Name(name) if name in _AXES:
            return lambda x: x[_AXES.index(name)]
        case ast.Name(name) if name in _CONSTANTS:
            return lambda _: _CONSTANTS[name]
        case ast.Name(name):
            raise ValueError(f"{name} is unknown. The names are x, y, z, pi and e")
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _apply(_OPERATORS[type(op)], _term(operand))
        case ast.BinOp(left, ast.Pow(), right):
            return _apply(np.power, _term(left), _exponent(right))
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return _apply(_OPERATORS[type(op)], _term(left), _term(right))
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
            raise ValueError("write `and` for &, and `or` for |")
        case ast.BoolOp(op, values):
            return _fold(_OPERATORS[type(op)], values)
        case ast.Compare(left, ops, rights) if all(type(op) in _OPERATORS for op in ops):
            return _chain([_OPERATORS[type(op)] for op in ops], [left, *rights])
        case ast.IfExp(test, body, otherwise):
            return _apply(np.where, *map(_term, (test, body, otherwise)))
        case ast.Call(ast.Name(name), arguments, []):
            return _call(name, arguments)
    raise ValueError(f"{quoted(ast.unparse(node))} is not allowed")


def _apply(function: Any, *terms: _Term) -> _Term:
    return lambda x: np.asarray(function(*(term(x) for term in terms)), dtype=float)


def _fold(function: Any, nodes: list[ast.expr]) -> _Term:
    return _apply(lambda *values: reduce(function, values), *map(_term, nodes))


def _chain(tests: list[Any], nodes: list[ast.expr]) -> _Term:
    def holds(*values: Any) -> Any:
        links = (test(*pair) for test, pair in zip(tests, pairwise(values), strict=True))
        return reduce(np.logical_and, links)

    return _apply(holds, *map(_term, nodes))


def _exponent(node: ast.expr) -> _Term:
    term = _term(node)
    with np.errstate(all="ignore"):
        if not _varies(node) and not abs(term(np.zeros(3))) <= _GREATEST_EXPONENT:
            raise ValueError(f"an exponent may be at most {_GREATEST_EXPONENT} in size")
    return term


def _call(name: str, arguments: list[ast.expr]) -> _Term:
    if name not in _FUNCTIONS:
        raise ValueError(f"{name} is not one of the functions {', '.join(sorted(_FUNCTIONS))}")
    function = _FUNCTIONS[name]
    if name in ("min", "max") and len(arguments) > 2:
        return _fold(function, arguments)
    if len(arguments) != (count := 3 if name == "where" else function.nin):
        raise ValueError(f"{name} takes {count} argument{'s' * (count > 1)}, not {len(arguments)}")
    return _apply(function, *map(_term, arguments))
