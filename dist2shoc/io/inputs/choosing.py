"""Chooses the array that is the field, among those in a file, and joins real and imaginary parts that lie apart."""

import dataclasses
import math
import re
from collections.abc import Callable, Mapping

import numpy as np

from ...case.grid import AXES
from ...discretization.boxes import Box
from ...errors import InputError
from ...formulas.formula import FIELD
from .contents import Contents, FieldRequest, Variable, axis_named, split_name
from .unpacking import unpacked

MAX_LISTED = 20  # arrays in a message


def _part_pattern(words: str, letter: str = "") -> re.Pattern[str]:
    """Return a pattern for the names of one part, as in psi_re, psi/real and Re(psi), whose one group is `psi`.

    With a `letter` it also takes psi_r and psiR.
    """
    pattern = rf"(.*?)[-_./ ]?(?i:(?:{words})(?:[_ ]?part)?)|(?i:{words})[_ ]?[(\[]?(.*?)[)\]]?"
    return re.compile(rf"{pattern}|(.+?)(?:[_./ ]{letter}|{letter.upper()})" if letter else pattern)


_REAL, _IMAGINARY = _part_pattern("real|re", "r"), _part_pattern("imaginary|imag|im", "i")
_PLAINLY_IMAGINARY = _part_pattern("imaginary|imag|im")  # psi_i alone may be an initial state
_PHASE = _part_pattern("phase|angle|arg")
_DENSITY = re.compile(
    r"(?:.*[_ /])?(?:density|rho|intensity)\b.*|(?:\|.*\||abs[_(].*?\)?) ?(?:\^2|\*\*2|²)", re.IGNORECASE
)
_POTENTIAL_NAMES = ("potential", "V")


def _whole_name(name: str, part: re.Pattern[str]) -> str | None:
    """Return the name of the complex array that `name` is this part of; None if it does not look like that part."""
    match = part.fullmatch(name)
    return next(filter(None, match.groups()), "") if match else None


def choose(contents: Contents, request: FieldRequest, fits: Callable[[Variable], bool]) -> tuple[str, Variable]:
    """Return the name of the field, and the field unpacked. `fits` tells whether an array's shape suits the grid.

    That is `dataset` if given; else the only array that can be the field, or the one named like the setting.
    """
    variables = {name: unpacked(variable, request) for name, variable in contents.variables.items()}
    fields = _with_parts_joined(variables)
    if request.given.dataset:
        return _named(contents, request, variables, fields)
    possible = _possible_fields(fields, request)
    candidates = [name for name in possible if fits(fields[name])] or possible
    # An array of the right name that is only turned, or holds several states, must not lose to one that fits.
    rivals = [
        name for name in possible if name in candidates or not math.prod(fields[name].shape) % request.grid.points
    ]
    for wanted in _likely_names(request):
        names = [
            name for name in rivals if re.fullmatch(rf"(.*[/.]|{FIELD}_)?{re.escape(wanted)}", name, re.IGNORECASE)
        ]
        names = [wanted] if wanted in names else names
        if len(names) == 1:
            return names[0], fields[names[0]]
    if len(candidates) == 1:
        return candidates[0], fields[candidates[0]]
    raise InputError(f"{request.path} {_listing(contents)}. {_advice(contents, candidates, request)}".strip())


def doubt_about(name: str, is_real: bool, contents: Contents, request: FieldRequest) -> str:
    """Return a warning if an array that was chosen without `dataset` may not be all of psi, or else ""."""
    if request.given.dataset or request.setting == "potential" or not is_real or name not in contents.variables:
        return ""
    confirm = f'To silence this, give dataset = "{name}".'
    if _DENSITY.fullmatch(name):
        return f"its {name} is read as psi itself, and not as the square of psi. {confirm}"
    for other, variable in contents.variables.items():
        if other != name and _lie_alike(variable, contents.variables[name]):
            if _whole_name(other, _IMAGINARY) == name:
                cure = f'If that is its imaginary part, give dataset = "{name},{other}".'
                return f"{name} is read without {other}. {cure} {confirm}"
            if _whole_name(other, _PHASE) in ("", name):
                return f"{name} is read without {other}. For a complex psi, save its real and imaginary part. {confirm}"
    return ""


def _possible_fields(fields: Mapping[str, Variable], request: FieldRequest) -> list[str]:
    """Return the names of the arrays that are not plainly something else. If all are, return the least plain."""
    foreign = (FIELD,) if request.setting == "potential" else _POTENTIAL_NAMES
    own_axes, names = tuple(AXES[: request.grid.dim]), list(fields)
    for is_something_else in (
        lambda name: fields[name].is_label or axis_named(name) in own_axes,
        axis_named,
        lambda name: split_name(name)[1] in foreign and split_name(name)[1] not in request.components,
    ):
        names = [name for name in names if not is_something_else(name)] or names
    return names


def _likely_names(request: FieldRequest) -> list[str]:
    """Return the names that a file may have for the field, best first."""
    own = [name for name in request.components[request.component : request.component + 1] if name != FIELD]
    return [*_POTENTIAL_NAMES, *own] if request.setting == "potential" else [*own, request.setting, FIELD]


def _named(
    contents: Contents, request: FieldRequest, variables: Mapping[str, Variable], fields: Mapping[str, Variable]
) -> tuple[str, Variable]:
    """Return the array that `dataset` names, or the complex one whose two parts it names, with its full name."""
    dataset, known = request.given.dataset or "", {**fields, **variables}

    def full_name(given: str) -> str | None:
        path = given.strip().lstrip("/")
        by_number = [name for number, name in enumerate(contents.columns, 1) if str(number) == path]
        in_groups = [name for name in known if split_name(name)[1] == path]
        options = [path, path.removesuffix("/value"), *by_number, *(in_groups if len(in_groups) == 1 else ())]
        return next((name for name in options if name in known), None)

    if whole := full_name(dataset):
        return whole, known[whole]
    names = [name for given in dataset.split(",") if (name := full_name(given))]
    if not len(names) == dataset.count(",") + 1 == 2:
        raise InputError(f"{request.path} has no array {dataset!r}; it {_listing(contents)}. {contents.remark}".strip())
    if _whole_name(names[0], _IMAGINARY) == _whole_name(names[1], _REAL) is not None:
        raise InputError(f'the real part comes first: write dataset = "{names[1]},{names[0]}"')
    if not _lie_alike(known[names[0]], known[names[1]]):
        raise InputError(f"in {request.path}, {names[0]} and {names[1]} differ in their shapes or in their axes")
    return names[0], _joined(known[names[0]], known[names[1]])


def _lie_alike(one: Variable, other: Variable) -> bool:
    return one.shape == other.shape and list(one.dimensions) == list(other.dimensions)


def _with_parts_joined(variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """Return the variables, with each pair whose names say that they are a real and an imaginary part as one."""
    fields = dict(variables)
    real_parts = {_whole_name(name, _REAL): name for name in variables}
    for name, imaginary in variables.items():
        whole = _whole_name(name, _IMAGINARY)
        if whole is None:
            continue
        alike = [other for other, variable in fields.items() if _lie_alike(variable, imaginary) and other != name]
        alike = [other for other in alike if not variables.get(other, imaginary).is_label and not axis_named(other)]
        real = real_parts.get(whole)
        is_lone = real is None and _PLAINLY_IMAGINARY.fullmatch(name)
        if is_lone and not whole and FIELD in alike:  # as in the columns x, psi, im
            real = whole = FIELD
        elif is_lone and re.search(r"[-_./ (\[]|Im", name.removeprefix(whole)):  # as in psi and psi_im
            real = whole
        # A complex array beside its own two parts needs no joining.
        if real in alike and (whole == real or whole not in variables):
            del fields[real], fields[name]
            fields[whole or f"{real},{name}"] = _joined(variables[real], imaginary)
    return fields


def _joined(real: Variable, imaginary: Variable) -> Variable:
    """Return the complex variable with these parts. If `real` is complex already, it is the whole."""

    def read(box: Box) -> np.ndarray:
        values = real.read(box)
        if values.dtype.kind not in "biuf":
            return values
        values = values.astype(complex)
        values.imag = imaginary.read(box).real
        return values

    return dataclasses.replace(real, read=read)


def _listing(contents: Contents) -> str:
    """Return the words for what a file holds."""
    if contents.columns:
        return f"has the columns {', '.join(contents.columns[:MAX_LISTED])}"
    listed = [f"{name} {variable.shape}" for name, variable in contents.variables.items()]
    more = f" and {len(listed) - MAX_LISTED} more" if len(listed) > MAX_LISTED else ""
    return f"holds: {', '.join(listed[:MAX_LISTED]) or 'no array of numbers'}{more}"


def _advice(contents: Contents, candidates: list[str], request: FieldRequest) -> str:
    """Return how to say which of several arrays is the field."""
    if len(candidates) < 2:
        return contents.remark
    advice = 'Name the field\'s with dataset = "NAME"'
    if len(candidates) == len(request.components):
        advice += ", in a table by component"
    pair = ",".join(candidates[-2:]) if all(map(str.isdigit, candidates)) else "REAL,IMAGINARY"
    return f'{advice}, or its real and imaginary parts with dataset = "{pair}". {contents.remark}'


def beside(contents: Contents, name: str) -> Contents:
    """Return the contents without the coordinates of other groups, if the group of this array has its own."""
    group = split_name(name)[0]
    own = {axis_named(other) for other in contents.variables if split_name(other)[0] == group} - {""}
    dimensions = contents.variables[name].dimensions if name in contents.variables else ()
    kept = {
        other: variable
        for other, variable in contents.variables.items()
        if other != name and (split_name(other)[0] == group or axis_named(other) not in own or other in dimensions)
    }
    return dataclasses.replace(contents, variables=kept)
