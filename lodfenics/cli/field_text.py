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
from lodfenics.cli.rasters import is_map

_KINDS: dict[str, Any] = {
    "uniform": fields.Uniform,
    "lognormal": fields.LogNormal,
    "karhunen_loeve": fields.KarhunenLoeve,
    "two_phase": fields.TwoPhase,
    "anisotropic": fields.Anisotropic,
    "ensemble": fields.Ensemble,
    "raster": fields.Raster,
}
_FILE = re.compile(r".*\.(npy|npz|tiff?|asc|csv|tsv|txt|dat|inc|grdecl|gz)", re.I | re.DOTALL)


@dataclass(frozen=True)
class FieldReader:
    """Reads fields, and notes the files that they use.

    Attributes:
        lengths: Values for the required arguments that a text leaves out, by their names.
        files: The files named so far.
        maps: Those among them that lie where they say.
    """

    lengths: Mapping[str, float]
    files: list[Path] = field(default_factory=list)
    maps: list[Path] = field(default_factory=list)

    def read(self, text: str) -> Any:
        """A field, or a fixed coefficient: a number, a tensor or a formula."""
        if is_map(text):
            return fields.Raster(self.map_file(text))
        if _FILE.fullmatch(text):
            return fields.Ensemble(self._file(text))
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

    def scalar(self, text: str) -> Any:
        """A source or a condition's value: a number, a formula, a file or a field."""
        is_file = is_map(text) or _FILE.fullmatch(text)
        if is_file or _kind(syntax_tree(text)):
            return self.read(text)
        return number_or_formula(text)

    def map_file(self, name: str) -> Path:
        """The path of a raster that lies where it says."""
        self.maps.append(self._file(name))
        return self.maps[-1]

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
        if kind not in (fields.Raster, fields.Ensemble):
            given = [self._as_raster(value) for value in given]
            named = {name: self._as_raster(value) for name, value in named.items()}
        elif kind is fields.Raster and len(given) < 2 and not named.keys() & {"extent", "angle"}:
            values = given[0] if given else named.get("values")
            paths = values if isinstance(values, tuple) else [values]
            self.maps.extend(path for path in paths if isinstance(path, Path) and is_map(path))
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

    def _as_raster(self, value: Any) -> Any:
        """An argument such as a median, for which a map's name stands for `raster(name)`."""
        if isinstance(value, tuple):
            return tuple(map(self._as_raster, value))
        if isinstance(value, Path) and is_map(value):
            self.maps.append(value)
            return fields.Raster(value)
        return value


def _kind(node: ast.expr) -> Any:
    """The class that a call names, in this spelling or in Python's, or else None."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        name = node.func.id.replace("_", "").lower()
        return next((kind for kind in _KINDS.values() if kind.__name__.lower() == name), None)
    return None
