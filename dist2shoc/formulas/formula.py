"""Formulas: text is parsed into a tree of listed operations, and only that tree is evaluated."""

import ast
import copy
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, suggestion
from .functions import FUNCTIONS, OPERATORS, check_call

VARIABLES = ("x", "y", "z", "t")
FIELD = "psi"
MAX_LENGTH = 10_000
MAX_DEPTH = 200

# Power, and what word processors make of minus and times.
_SPELLINGS = str.maketrans({"^": "**", "\u2212": "-", "\u2013": "-", "\u00d7": "*", "\u00b7": "*", "\u03c0": "pi"})


@dataclass(frozen=True)
class Node:
    """A number (`name` is empty), a variable, or an operation on `arguments`."""

    name: str
    arguments: tuple["Node", ...] = ()
    keywords: tuple[str, ...] = ()  # of the last arguments
    value: Any = None
    variables: frozenset[str] = frozenset()
    has_inf: bool = False  # written as such, and not the result of an overflow

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        if not self.name:
            return self.value
        if not self.arguments:
            return values[self.name]
        results = [argument.evaluate(values) for argument in self.arguments]
        positional = len(results) - len(self.keywords)
        function: Callable[..., Any] = OPERATORS.get(self.name) or FUNCTIONS[self.name]
        try:
            with np.errstate(all="ignore"):
                return function(*results[:positional], **dict(zip(self.keywords, results[positional:], strict=True)))
        except TypeError:
            raise InputError(f"'{self.name}' takes real numbers only") from None

    def parts(self) -> Iterator["Node"]:
        """Itself, and all within it."""
        yield self
        for argument in self.arguments:
            yield from argument.parts()

    def terms(self) -> list["Node"]:
        """The summands, signs included."""
        if self.name not in ("Add", "Sub"):
            return [self]
        left, right = self.arguments
        sign = (lambda term: term) if self.name == "Add" else (lambda term: _operation("USub", term))
        return left.terms() + [sign(term) for term in right.terms()]


def _number(value: Any, has_inf: bool = False) -> Node:
    number = np.complex128(value) if np.iscomplexobj(value) else np.float64(value)
    return Node("", value=number, has_inf=has_inf and bool(np.isinf(number.real)))


def _operation(name: str, *arguments: Node, keywords: tuple[str, ...] = ()) -> Node:
    variables = frozenset[str]().union(*(argument.variables for argument in arguments))
    has_inf = any(argument.has_inf for argument in arguments)
    node = Node("MultWall" if has_inf and name == "Mult" else name, arguments, keywords, None, variables, has_inf)
    return node if variables else _number(node.evaluate({}), has_inf)


class Formula:
    """Arithmetic on x, y, z, t, pi, inf and named constants; and in the equation's own terms, on `fields`.

    Elsewhere, `components` are known only so that a message can say where they belong.
    """

    def __init__(
        self,
        text: str,
        constants: Mapping[str, complex] | None = None,
        fields: Sequence[str] = (),
        components: Sequence[str] = (),
    ) -> None:
        self.text = text
        self.tree = _Parser(text, constants or {}, fields, components).tree

    def real_part(self) -> "Formula":
        part = copy.copy(self)
        part.text, part.tree = f"real({self.text})", _operation("real", self.tree)
        return part

    @property
    def variables(self) -> frozenset[str]:
        return self.tree.variables

    def __repr__(self) -> str:
        return f"Formula({self.text!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and self.tree == other.tree

    def __hash__(self) -> int:
        return hash(self.tree)


class _Parser:
    def __init__(
        self, text: str, constants: Mapping[str, complex], fields: Sequence[str], components: Sequence[str]
    ) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(f"the formula has {len(text)} characters; the limit is {MAX_LENGTH}")
        self.variables, self.components = (*VARIABLES, *fields), components
        self.constants = {"pi": np.pi, "inf": np.inf, **constants}
        self.source = " ".join(text.translate(_SPELLINGS).split())
        if "#" in self.source:
            raise InputError("a formula cannot hold a '#' comment")
        try:
            with warnings.catch_warnings(action="ignore"):
                parsed = ast.parse(self.source, mode="eval")
        except (RecursionError, MemoryError):
            raise self._too_deep() from None
        except (SyntaxError, ValueError) as error:
            raise self._unreadable(error) from None
        self.tree = self._convert(parsed.body, 1)

    def _too_deep(self) -> InputError:
        return InputError(f"the formula is nested too deeply; the limit is {MAX_DEPTH} levels")

    def _unreadable(self, error: Exception) -> InputError:
        cause = getattr(error, "msg", str(error))
        if "too many nested" in cause:
            return self._too_deep()
        at = max((getattr(error, "offset", 0) or len(self.source)) - 1, 0)
        hint = " (write products with *, as in 2*x)" if "literal" in cause else ""
        return InputError(f"cannot read the formula near {self.source[max(at - 20, 0) : at + 20]!r}: {cause}{hint}")

    def _quote(self, node: ast.expr) -> str:
        return repr((ast.get_source_segment(self.source, node) or "")[:60])

    def _convert(self, node: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise self._too_deep()
        result = self._translate(node, lambda child: self._convert(child, depth + 1))
        if not result.name and not np.isfinite(result.value) and not result.has_inf:
            raise InputError(f"{self._quote(node)} is not a finite number (the largest is 1.8e308)")
        return result

    def _translate(self, node: ast.expr, convert: Callable[[ast.expr], Node]) -> Node:
        match node:
            case ast.Constant(value=int() | float() | complex() as value):
                return _number(np.inf if isinstance(value, int) and value.bit_length() > 1023 else value)
            case ast.Name(id=name):
                return self._name(name)
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()) if not (_is_test(node.left) and _is_test(node.right)):
                raise InputError(f"{self._quote(node)}: put brackets round each comparison, as in (x > 0) & (y > 0)")
            case ast.BinOp(left, op, right) if type(op).__name__ in OPERATORS:
                return _operation(type(op).__name__, convert(left), convert(right))
            case ast.UnaryOp(op, operand) if type(op).__name__ in OPERATORS:
                return _operation(type(op).__name__, convert(operand))
            case ast.BoolOp(op, values):
                return _operation("BitAnd" if isinstance(op, ast.And) else "BitOr", *map(convert, values))
            case ast.Compare(left, ops, others) if all(type(op).__name__ in OPERATORS for op in ops):
                sides = [convert(side) for side in (left, *others)]
                # A middle term is evaluated twice, so nested chains would double the work at each level.
                if any(isinstance(inner, ast.Compare) for side in others[:-1] for inner in ast.walk(side)):
                    raise InputError(f"{self._quote(node)}: the middle of a chain cannot hold a comparison")
                tests = [_operation(type(op).__name__, *sides[n : n + 2]) for n, op in enumerate(ops)]
                return tests[0] if len(tests) == 1 else _operation("BitAnd", *tests)
            case ast.Call(ast.Name(id=name), arguments, named) if all(keyword.arg for keyword in named):
                keywords = tuple(str(keyword.arg) for keyword in named)
                check_call(name, len(arguments), keywords)
                values = [*arguments, *(keyword.value for keyword in named)]
                return _operation(name, *map(convert, values), keywords=keywords)
        raise InputError(f"{self._quote(node)} is not allowed: a formula is arithmetic on numbers and listed functions")

    def _name(self, name: str) -> Node:
        if name in self.variables:
            return Node(name, variables=frozenset([name]))
        if name in self.constants:
            return _number(self.constants[name], has_inf=True)
        if name == FIELD and (fields := self.variables[len(VARIABLES) :]):
            raise InputError(f"unknown name '{name}'; the components are {', '.join(fields)}")
        if name == FIELD or name in self.components:
            raise InputError(f"only equation.interaction and equation.source can depend on {name}")
        if name in ("i", "j", "I"):
            raise InputError(f"unknown name '{name}'. Write the imaginary unit as 1j.")
        known = [*self.variables, *self.constants]
        raise InputError(f"unknown name '{name}'; define it under [constants]. {suggestion(name, known)}")


def _is_test(node: ast.expr) -> bool:
    return isinstance(node, ast.Compare | ast.BoolOp) or (
        isinstance(node, ast.BinOp | ast.UnaryOp) and isinstance(node.op, ast.BitAnd | ast.BitOr | ast.Not)
    )
