"""Files for a solver outside catopt: the model, a start, and the solution that comes back."""

import math
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Container, Iterator, Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from pyomo import environ as pyo
from pyomo.core.base.label import LPFileLabeler
from pyomo.gdp import Disjunct
from pyomo.repn.standard_repn import generate_standard_repn

from catopt.data import labels, storage
from catopt.data.schema import Schema
from catopt.errors import CatoptWarning, InputError
from catopt.exact.mip.assembly import Assembly
from catopt.exact.mip.components import every, keeping_values, set_unless_fixed
from catopt.exact.mip.editable.incumbent import DRIFT
from catopt.exact.mip.editable.state import ModelState
from catopt.exact.mip.formulation import Level, overrides
from catopt.model.objective import score
from catopt.model.solution import Solution

# CBC takes names of 100 characters, and a pair's has three of these parts.
_LONGEST_PART = 24
_CONSTANT = "ONE_VAR_CONSTANT"  # Pyomo's variable for the objective's constant
# SCIP's readers add a variable for the objective's squares, and it drops a start that lacks that.
_SCIPS_SQUARES = {".lp": "quadobjvar", ".mps": "qmatrixvar"}


def export(state: ModelState, path: storage.PathLike, start: storage.PathLike | bool) -> None:
    _require_squares(state)
    if Path(path).suffix not in (".lp", ".mps"):
        raise InputError(f"cannot tell the format of {path}: end its name in .lp or .mps")
    start = Path(path).with_suffix(".start.sol") if start is True else start
    if start and Path(start).resolve() == Path(path).resolve():
        raise InputError(f"the start needs a file of its own, not {path}")
    for disjunct in every(state.model, Disjunct):
        raise InputError(
            f"Pyomo cannot write the disjunct {disjunct.name}: apply its transformation 'gdp.bigm' "
            "first, or use an SOS constraint"
        )
    for members in every(state.model, pyo.SOSConstraint):
        for variable in (own for own in members.get_variables() if own.fixed):
            raise InputError(
                f"Pyomo cannot write the SOS constraint {members.name} while {variable.name} is "
                "fixed: give that equal bounds instead"
            )
    if overrides(state.assembly.formulation, "violated_rows"):
        message = f"{path} has only the rows that have been generated so far, so it is a relaxation"
        warnings.warn(message, CatoptWarning, stacklevel=3)
    named = variable_names(state.assembly, state.problem.schema)
    with keeping_values(named.values()):
        is_feasible = not start or state.assign_best_known()
        values = write_model(state.model, named, path)
        squares = _quadratic_part(state.model)
    if start:
        write_start(values, start, {_SCIPS_SQUARES[Path(path).suffix]: squares} if squares else {})
    if not is_feasible:
        message = f"the start in {start} breaks the constraints: call solve first, to repair it"
        warnings.warn(message, CatoptWarning, stacklevel=3)


def take_back(state: ModelState, path: storage.PathLike) -> Solution:
    _require_squares(state)
    named = variable_names(state.assembly, state.problem.schema)
    values, translation = read_values(named, path), state.translated_if_convex()

    def load() -> None:
        for name, variable in named.items():
            set_unless_fixed(variable, values.get(name, 0.0))

    if translation is not None:
        with keeping_values(named.values()):
            load()
            broken = translation.first_broken(DRIFT)
        if broken is not None:
            raise InputError(
                f"the solution in {path} breaks {broken}: the file is incomplete, or is for "
                "other data or other constraints"
            )
    load()
    for variable in named.values():
        if variable.is_integer():
            set_unless_fixed(variable, round(variable.value))
    state.latest = state.assembly.partition()
    state.assembly.assign_continuous(state.latest)
    return score(state.problem, state.penalty, state.latest)


def _require_squares(state: ModelState) -> None:
    if not (family := state.problem.family).is_least_squares:
        raise InputError(
            f"an LP or MPS file cannot hold the {family.name} loss, whose tangents catopt adds "
            "as it solves: call solve, which takes any solver that Pyomo can drive"
        )


def variable_names(assembly: Assembly, schema: Schema) -> dict[str, Any]:
    """Every variable by its name in files, such as coef(hr_7) and apart(hr_3_7)."""
    columns = _distinct(list(schema.names))
    levels = [_distinct(list(factor.levels)) for factor in schema.factors]
    given = {}
    for own in assembly.variables():
        parts = (levels[own.term][k] if isinstance(k, Level) else _plain(k) for k in own.key)
        given[id(own.component)] = f"{own.kind}({'_'.join([columns[own.term], *parts])})"
    named: dict[str, Any] = {}
    label = LPFileLabeler()
    for variable in assembly.model.component_data_objects(pyo.Var):
        named[_unused(given.get(id(variable)) or label(variable), named)] = variable
    return named


def _unused(name: str, taken: Container[str]) -> str:
    """Names can meet, as those of the column a_b with the level c, and the column a with b_c."""
    while name in taken:
        name += "_"
    return name


def _distinct(values: list[Any]) -> list[str]:
    """Labels in the letters that every reader takes, numbered where that makes them alike."""
    plain = list(map(_plain, values))
    counts = Counter(plain)
    return [text if text and counts[text] == 1 else f"{text}.{k}" for k, text in enumerate(plain)]


def _plain(label: Any) -> str:
    text = re.sub(r"^-(?=\d)", "minus", labels.show(label))
    text = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return re.sub(r"[^A-Za-z0-9.]+", "_", text)[:_LONGEST_PART].strip("_")


def write_model(model: Any, named: Mapping[str, Any], path: storage.PathLike) -> dict[str, float]:
    """Write the model. Returns the present value of each variable that the file has."""
    names, label = {id(variable): name for name, variable in named.items()}, LPFileLabeler()
    taken = set(named)

    def name_of(component: Any) -> str:
        if id(component) not in names:
            names[id(component)] = _unused(label(component), taken)
            taken.add(names[id(component)])
        return names[id(component)]

    with storage.atomic_path(path) as temporary:
        key = model.write(str(temporary), io_options={"labeler": name_of})[1]
        # SCIP cannot read a square as Pyomo spaces it. Gurobi and HiGHS read both forms.
        text = temporary.read_bytes().replace(b" ^ 2", b" ^2")
        # Nor an MPS file in which every set repeats its section's heading.
        before, heading, sets = text.partition(b"\nSOS\n")
        temporary.write_bytes(before + heading + sets.replace(b"\nSOS\n", b"\n"))
    written = model.solutions.symbol_map.pop(key).bySymbol
    values = {name: float(v.value or 0) for name, v in written.items() if v.ctype is pyo.Var}
    values.pop(_CONSTANT, None)
    return values | ({_CONSTANT: 1.0} if _CONSTANT.encode() in text else {})


def _quadratic_part(model: Any) -> float:
    """The present value of the objective's squares and products."""
    objective = next(model.component_data_objects(pyo.Objective, active=True))
    form = generate_standard_repn(objective.expr)
    terms = zip(form.quadratic_coefs, form.quadratic_vars, strict=True)
    return float(sum(weight * (a.value or 0) * (b.value or 0) for weight, (a, b) in terms))


def write_start(
    values: Mapping[str, float], path: storage.PathLike, for_scip: Mapping[str, float]
) -> None:
    """In CPLEX's or Xpress's form if the suffix is theirs, and else in Gurobi's and SCIP's."""
    suffix = Path(path).suffix.lower()
    if suffix in (".mst", ".xml"):
        text = _as_xml(values)
    elif suffix == ".slx":
        lines = "".join(f" C {name} {value!r}\n" for name, value in values.items())
        text = f"NAME start\n{lines}ENDATA\n"
    else:
        text = "".join(f"{name} {value!r}\n" for name, value in {**values, **for_scip}.items())
    storage.write_text(path, text)


def _as_xml(values: Mapping[str, float]) -> str:
    root = ElementTree.Element("CPLEXSolution", version="1.2")
    ElementTree.SubElement(root, "header", problemName="catopt", solutionName="start")
    variables = ElementTree.SubElement(root, "variables")
    for name, value in values.items():
        ElementTree.SubElement(variables, "variable", name=name, value=repr(value))
    ElementTree.indent(root)
    return ElementTree.tostring(root, "unicode", xml_declaration=True) + "\n"


def read_values(named: Mapping[str, Any], path: storage.PathLike) -> dict[str, float]:
    """The values that a solver's file gives to these names. Most solvers leave out the zeros."""
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    is_wide = data.startswith((b"\xff\xfe", b"\xfe\xff"))
    text = data.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")
    values: dict[str, float] = {}
    kinds = {name.partition("(")[0] for name in named}
    for name, value in (_from_xml if text.lstrip().startswith("<") else _from_lines)(text, path):
        if name in named:
            if name in values:
                raise InputError(f"{path} gives {name} twice: it should hold one solution")
            values[name] = _number(name, value, path)
        elif name.partition("(")[0] in kinds:
            raise InputError(f"{path} is for another model: this one has no variable {name}")
    if not values:
        raise InputError(
            f"{path} gives no value to any variable of this model: it should be a solver's "
            "solution to the file that `write` made"
        )
    return values


def _from_lines(text: str, _: storage.PathLike) -> Iterator[tuple[str, str]]:
    """A name may follow a mark or a number, as in CBC's and Xpress's files."""
    for line in text.splitlines():
        if line.startswith("# Dual"):  # HiGHS goes on to name the variables again
            return
        words = line.split()
        if len(words) > 2 and words[0] == "C" and words[1][0].isalpha():
            del words[0]
        while len(words) > 2 and (words[0] == "**" or words[0].isdigit()):
            del words[0]
        if words and not words[0].startswith("#"):
            yield words[0], words[1] if len(words) > 1 else ""


def _from_xml(text: str, path: storage.PathLike) -> Iterator[tuple[str, str]]:
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"{path} is truncated or is not XML: {error}") from error
    for variable in next(root.iter("variables"), []):
        yield variable.get("name", ""), variable.get("value", "")


def _number(name: str, text: str, path: storage.PathLike) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise InputError(f"{path} gives {name} the value {text!r}, which is not a finite number")
