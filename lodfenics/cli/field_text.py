"""Fields from text such as `lognormal(1e-4, 1.5, correlation_length=200)`, which is never run."""

import ast
import inspect
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lodfenics import fields
from lodfenics.cli.formula import number_or_formula, quoted, syntax_tree

_KINDS: dict[str, Any] = {
    "uniform": fields.Uniform,
    "lognormal": fields.LogNormal,
    "karhunen_loeve": fields.KarhunenLoeve,
    "two_phase": fields.TwoPhase,
    "anisotropic": fields.Anisotropic,
    "ensemble": fields.Ensemble,
    "raster": fields.Raster,
}
_MAPS = (".tif", ".tiff", ".asc")  # These know where they lie.
_FILE = re.compile(r".*\.(npy|npz|tiff?|asc|csv|tsv|txt|dat|inc|grdecl|gz)", re.I | re.DOTALL)


@dataclass(frozen=True)
class FieldReader:
    """Reads fields, and notes the files that they use.

    Attributes:
        lengths: Values for the required arguments that a text leaves out, by their names.
        files: The files named so far.
    """

    lengths: Mapping[str, float]
    files: list[Path] = field(default_factory=list)

    def read(self, text: str) -> Any:
        """A field, or a fixed coefficient: a number, a tensor or a formula."""
        if _FILE.fullmatch(text):
            is_map = text.lower().removesuffix(".gz").endswith(_MAPS)
            return (fields.Raster if is_map else fields.Ensemble)(self._file(text))
        tree = syntax_tree(text)
        try:
            if isinstance(tree, ast.Tuple | ast.List) or _kind(tree):
                return self._value(tree)
        except (ValueError, TypeError) as error:
            raise ValueError(f"In the field {quoted(text)}: {error}") from None
        try:
            return number_or_formula(text)
        except ValueError as error:
            names = ", ".join(f"{name}(...)" for name in _KINDS)
            raise ValueError(f"{error} The random fields are {names}.") from None

    def _file(self, name: str) -> Path:
        self.files.append(Path(name).expanduser() if name.startswith("~/") else Path(name))
        return self.files[-1]

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Call() if kind := _kind(node):
                return self._field(kind, node)
            case ast.Tuple(items) | ast.List(items):
                return tuple(map(self._value, items))
            case ast.Constant(str() as text):
                return self._file(text) if "." in text or "/" in text else text
            case ast.Constant(int() as count) if abs(count) < 2**63:
                return count
            case ast.Name(word) if word not in ("pi", "e", "x", "y", "z"):
                return word
            case ast.Attribute(attr=suffix) if _FILE.fullmatch(f".{suffix}"):
                raise ValueError("put the name of the file in quotes.")
        return number_or_formula(ast.unparse(node))

    def _field(self, kind: Any, call: ast.Call) -> fields.Field:
        signature = inspect.signature(kind)
        given = [self._value(argument) for argument in call.args]
        named = {str(keyword.arg): self._value(keyword.value) for keyword in call.keywords}
        if len(named) < len(call.keywords):
            raise ValueError("an argument is given twice.")
        for name, parameter in signature.parameters.items():
            if name in self.lengths and parameter.default is parameter.empty:
                named.setdefault(name, self.lengths[name])
        try:
            signature.bind(*given, **named)
        except TypeError as error:
            usage = ", ".join(
                f"{name}=..." if parameter.kind is parameter.KEYWORD_ONLY else name
                for name, parameter in signature.parameters.items()
            )
            raise ValueError(f"{error}. It takes ({usage}).") from None
        return kind(*given, **named)


def _kind(node: ast.expr) -> Any:
    """The class that a call names, in this spelling or in Python's, or else None."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        name = node.func.id.replace("_", "").lower()
        return next((kind for kind in _KINDS.values() if kind.__name__.lower() == name), None)
    return None
