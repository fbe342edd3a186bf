"""Parses a formula into a tree of allowed operations. Only that tree is evaluated, never the user's text."""

import ast
import copy
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import InputError, suggestion
from .functions import FUNCTIONS, OPERATORS, check_call

VARIABLES = ("x", "y", "z", "t")
FIELD = "psi"  # the name of the only component, unless a case lists its own
DERIVATIVE = "diff"  # a function of output formulas alone
UNKNOWN_NAME_ADVICE = "define it under [constants] or [definitions]"
MAX_LENGTH = 10_000  # characters
MAX_SIZE = 20_000  # nodes, with all definitions written out; each that uses the last twice would double them
MAX_DEPTH = 200  # levels of nesting, so that walking a tree stays within Python's recursion limit

# ^ means a power. The others are what word processors make of minus, times and pi.
_SPELLINGS = str.maketrans({"^": "**", "\u2212": "-", "\u2013": "-", "\u00d7": "*", "\u00b7": "*", "\u03c0": "pi"})


@dataclass(frozen=True)
class Node:
    """A node of a parsed formula: a number (`name` is empty), a variable, or an operation on `arguments`."""

    name: str
    arguments: tuple["Node", ...] = ()
    keywords: tuple[str, ...] = ()  # the names of the last arguments, where they were given by name
    value: Any = None
    variables: frozenset[str] = frozenset()
    has_inf: bool = False  # whether it holds an inf that was written as such, and is not the result of an overflow
    size: int = field(default=1, compare=False, repr=False)  # how many nodes walk() yields
    depth: int = field(default=1, compare=False, repr=False)

    def evaluate(self, values: Mapping[str, Any], overrides: Mapping[str, Callable[..., Any]] | None = None) -> Any:
        """Compute this node with NumPy, given a number or an array for each variable by name.

        `overrides` are functions that take the place of the usual ones.
        """
        if not self.name:
            return self.value
        if not self.arguments:
            return values[self.name]
        results = [argument.evaluate(values, overrides) for argument in self.arguments]
        positional = len(results) - len(self.keywords)
        function: Callable[..., Any] = (
            (overrides or {}).get(self.name) or OPERATORS.get(self.name) or FUNCTIONS[self.name]
        )
        try:
            with np.errstate(all="ignore"):
                return function(*results[:positional], **dict(zip(self.keywords, results[positional:], strict=True)))
        except TypeError:
            raise InputError(f"'{self.name}' takes real numbers only") from None

    def walk(self) -> Iterator["Node"]:
        """Yield this node and all the nodes below it."""
        yield self
        for argument in self.arguments:
            yield from argument.walk()

    def terms(self) -> list["Node"]:
        """Split a sum or difference into its terms, each with its sign. Any other node is its own only term."""
        if self.name not in ("Add", "Sub"):
            return [self]
        left, right = self.arguments
        if self.name == "Add":
            return left.terms() + right.terms()
        return left.terms() + [_operation("USub", term) for term in right.terms()]


def _number(value: Any, has_inf: bool = False) -> Node:
    """Return the Node for a constant. `has_inf` marks an infinity as intended, and not an overflow."""
    number = np.complex128(value) if np.iscomplexobj(value) else np.float64(value)
    return Node("", value=number, has_inf=has_inf and bool(np.isinf(number.real)))


def _operation(name: str, *arguments: Node, keywords: tuple[str, ...] = ()) -> Node:
    """Return the node for an operation, folded into a number if it has no variables."""
    variables = frozenset[str]().union(*(argument.variables for argument in arguments))
    has_inf = any(argument.has_inf for argument in arguments)
    if has_inf and name == "Mult":
        name = "MultWall"
    size, depth = sum(each.size for each in arguments), max((each.depth for each in arguments), default=0)
    node = Node(name, arguments, keywords, None, variables, has_inf, size + 1, depth + 1)
    return node if variables else _number(node.evaluate({}), has_inf)


class Formula:
    """A parsed formula of x, y, z, t, pi, inf, the given `names` and the named `fields`.

    A name stands for a number or for another formula.
    Only an equation's own terms and output formulas have `fields`, and only the latter have `derivatives`. Elsewhere,
    `components` lets an error say where those names are allowed.
    """

    def __init__(
        self,
        text: str,
        names: "Mapping[str, complex | Formula] | None" = None,
        fields: Sequence[str] = (),
        components: Sequence[str] = (),
        derivatives: bool = False,
    ) -> None:
        self.text = text
        self.tree = _Parser(text, names or {}, fields, components, derivatives).tree

    def real_part(self) -> "Formula":
        """Return the formula real(...) of this one."""
        real = copy.copy(self)
        real.text = f"real({self.text})"
        real.tree = _operation("real", self.tree)
        return real

    @property
    def variables(self) -> frozenset[str]:
        """The names of the coordinates, time and fields on which the formula depends."""
        return self.tree.variables

    def __repr__(self) -> str:
        return f"Formula({self.text!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and self.tree == other.tree

    def __hash__(self) -> int:
        return hash(self.tree)


class _Parser:
    """Converts a formula's text to `tree` by way of Python's syntax tree, and refuses all that is not listed."""

    def __init__(
        self,
        text: str,
        names: Mapping[str, complex | Formula],
        fields: Sequence[str],
        components: Sequence[str],
        derivatives: bool,
    ) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(f"the formula has {len(text)} characters; the limit is {MAX_LENGTH}")
        self.variables = (*VARIABLES, *fields)
        self.components = components
        self.names = {"pi": np.pi, "inf": np.inf, **names}
        self._takes_derivatives = derivatives
        self._uses_definitions = False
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
        return InputError(
            f"the formula is nested too deeply; the limit is {MAX_DEPTH} levels. Bracket a long sum in parts."
        )

    def _unreadable(self, error: Exception) -> InputError:
        """Return the InputError for a syntax error, with the text around it."""
        cause = getattr(error, "msg", str(error))
        if "too many nested" in cause:
            return self._too_deep()
        column = max((getattr(error, "offset", 0) or len(self.source)) - 1, 0)
        hint = " (write products with *, as in 2*x)" if "literal" in cause else ""
        excerpt = self.source[max(column - 20, 0) : column + 20]
        return InputError(f"cannot read the formula near {excerpt!r}: {cause}{hint}")

    def _quote(self, node: ast.expr) -> str:
        """Return the first 60 characters of a node's source text, in quotes, for an error message."""
        return repr((ast.get_source_segment(self.source, node) or "")[:60])

    def _convert(self, node: ast.expr, depth: int) -> Node:
        """Convert a syntax node to a Node, and refuse one that is nested too deeply or overflows."""
        if depth > MAX_DEPTH:
            raise self._too_deep()
        result = self._translate(node, lambda child: self._convert(child, depth + 1))
        if self._uses_definitions and result.depth > MAX_DEPTH:
            raise self._too_deep()
        if self._uses_definitions and result.size > MAX_SIZE:
            raise InputError(f"with its definitions written out, the formula has more than {MAX_SIZE} parts")
        if not result.name and not np.isfinite(result.value) and not result.has_inf:
            raise InputError(f"{self._quote(node)} is not a finite number (the largest is 1.8e308)")
        return result

    def _translate(self, node: ast.expr, convert: Callable[[ast.expr], Node]) -> Node:
        """Return the Node for one allowed kind of syntax node, using `convert` for its children."""
        match node:
            case ast.Constant(value=int() | float() | complex() as value):
                return _number(np.inf if isinstance(value, int) and value.bit_length() > 1023 else value)
            case ast.Name(id=name):
                # Python's parser normalises names, which would turn one constant into another that looks like it.
                as_written = name if self.source.isascii() else ast.get_source_segment(self.source, node) or name
                return self._resolve_name(known_spelling(as_written, [*self.variables, *self.names]))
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
            case ast.Call(ast.Name(id=name), arguments, named) if name == DERIVATIVE:
                return self._derivative(node, [] if named else list(map(convert, arguments)))
            case ast.Call(ast.Name(id=name), arguments, named) if all(keyword.arg for keyword in named):
                keywords = tuple(str(keyword.arg) for keyword in named)
                check_call(name, len(arguments), keywords)
                values = [*arguments, *(keyword.value for keyword in named)]
                return _operation(name, *map(convert, values), keywords=keywords)
        raise InputError(f"{self._quote(node)} is not allowed: a formula is arithmetic on numbers and listed functions")

    def _derivative(self, node: ast.expr, arguments: Sequence[Node]) -> Node:
        """Return the Node for diff(f, x), or for diff(f, x, y) and the like."""
        if not self._takes_derivatives:
            raise InputError(f"{DERIVATIVE}() is only for output.observables, and for output.fields in real space")
        if len(arguments) < 2 or any(axis.name not in VARIABLES[:3] for axis in arguments[1:]):
            raise InputError(
                f"{self._quote(node)}: write {DERIVATIVE}(psi, x), or {DERIVATIVE}(psi, x, y) for two axes"
            )
        return _operation(DERIVATIVE, *arguments)

    def _resolve_name(self, name: str) -> Node:
        """Return the Node for a variable, constant or definition. For an unknown name raise InputError with advice."""
        if name in self.variables:
            return Node(name, variables=frozenset([name]))
        meaning = self.names.get(name)
        if isinstance(meaning, Formula):
            self._uses_definitions = True
            return meaning.tree
        if meaning is not None:
            return _number(meaning, has_inf=True)
        fields = self.variables[len(VARIABLES) :]
        if name == FIELD and fields:
            raise InputError(f"unknown name '{name}'; the components are {', '.join(fields)}")
        if name == FIELD or name in self.components:
            raise InputError(
                f"only equation.interaction and equation.source, and output formulas, can depend on {name}; "
                "a definition or any other formula cannot"
            )
        if name in ("i", "j", "I"):
            raise InputError(f"unknown name '{name}'. Write the imaginary unit as 1j.")
        known = [*self.variables, *self.names]
        raise InputError(f"unknown name '{name}'; {UNKNOWN_NAME_ADVICE}. {suggestion(name, known)}")


def known_spelling(name: str, known: Collection[str]) -> str:
    """Return the one known name that looks like this one, as Greek mu does the micro sign; or else the name itself."""
    if name in known:
        return name
    alike = [other for other in known if unicodedata.normalize("NFKC", other) == unicodedata.normalize("NFKC", name)]
    return alike[0] if len(alike) == 1 else name


def names_in(text: str, known: Collection[str]) -> list[str]:
    """Return those of the known names that a formula's text uses as values: not as functions, or to name arguments."""
    words = re.findall(r"(?<![\w.])(\w+)\b(?!\s*(?:\(|=(?!=)))", text.translate(_SPELLINGS))
    return [name for name in dict.fromkeys(known_spelling(word, known) for word in words) if name in known]


def _is_test(node: ast.expr) -> bool:
    """Return whether a syntax node is a comparison or a logical operation."""
    return isinstance(node, ast.Compare | ast.BoolOp) or (
        isinstance(node, ast.BinOp | ast.UnaryOp) and isinstance(node.op, ast.BitAnd | ast.BitOr | ast.Not)
    )
