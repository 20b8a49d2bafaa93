"""docs/model.md names exactly the variables and constraints that the code writes, each under its source file."""

import ast
import itertools
import re
import warnings
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import pytest
from cases import gas_line, random_case, table, two_buses
from crosscheck.generator import draw_problem

import coplan
from coplan.case.components import power_sources
from coplan.case.schema import ASSETS, LOADS, PLANTS, TABLES
from coplan.model.post_contingency import FROZEN
from coplan.planning.study import Study

ROOT = Path(__file__).resolve().parents[1]
PAGE = (ROOT / "docs" / "model.md").read_text(encoding="utf-8")
# These have calls of the same names, but do not add to the planning model.
OTHER_MODELS = ("physics", "solve", "io")
# For each function that adds to the model: what it adds, and which argument is the name.
WRITERS = {
    "add_variables": ("variable", 1),
    "add_constraints": ("constraint", 1),
    "slack_while_off": ("scaled", 2),
    ".add_variables": ("variable", None),
    ".add_constraints": ("constraint", None),
    ".variable": ("variable", 0),
    ".binary": ("variable", 0),
    ".choice": ("variable", 0),
    ".curve": ("variable", 1),
    ".scaled_variable": ("scaled", 0),
    ".output": ("scaled", 1),
    ".require": ("constraint", 0),
}
FROM_THE_SCHEMA = {"self.prefix": "", "main.flow": "*_mw", "port.flow": "*_mvar", "where.unserved": "*_unserved_mw"}
TRACED_PARAMETERS = ("name", "end", "sent")


class Entry(NamedTuple):
    kind: str
    name: str
    source: str
    over: tuple


def quoted(text):
    return re.findall(r"`([^`]+)`", text)


def table_rows(page):
    """Each row of a table: the first word of its header, the source file named last in its section, and its cells."""
    source = header = None
    for line in page.splitlines():
        if line.startswith(("#", "Source: ")):
            source = quoted(line)[0] if line.startswith("Source: ") else None
        cells = [cell.strip() for cell in line.split("|")[1:-1]] if line.startswith("|") else None
        if cells is None or header is None:
            header = cells
        elif cells[0] != "---":
            assert len(cells) == len(header), line
            yield header[0], source, cells


def expanded(name):
    parts = re.split(r"[{}]", name)
    return ["".join(choice) for choice in itertools.product(*(part.split(",") for part in parts))]


def entries(page):
    for kind, source, cells in table_rows(page):
        if kind in ("variable", "constraint"):
            over = tuple(quoted(cells[2])) if kind == "variable" else ()
            for name in expanded(quoted(cells[0])[0]):
                yield Entry("scaled" if "†" in cells[0] else kind, name, source, over)


def on_the_page(page):
    return {(entry.kind, re.sub(r"<\w+>", "*", entry.name), entry.source) for entry in entries(page)}


class Scan:
    """The names that some modules write, with `*` for each part that depends on the case."""

    def __init__(self, sources):
        self.parent, self.calls = {}, defaultdict(list)
        for path, text in sources.items():
            for node in ast.walk(ast.parse(text)):
                self.parent |= dict.fromkeys(ast.iter_child_nodes(node), node)
                if isinstance(node, ast.Call):
                    called = getattr(node.func, "id", None) or "." + getattr(node.func, "attr", "")
                    self.calls[called].append((node, path))

    def names(self):
        found = set()
        for called, (kind, position) in WRITERS.items():
            for call, path in self.calls[called]:
                if called == ".choice" and not ast.unparse(call.func.value).endswith(("work", "self")):
                    continue  # A random generator has a `choice` too.
                names = self.texts(self.argument(call, position, "name"))
                if called == ".curve":
                    names = {f"{name}_{call.args[0].value}" for name in names}
                if any(self.is_writer(node) for node in self.around(call)):
                    # It passes its caller's name on, and that call is counted.
                    names -= {"*", "*_*"}
                found |= {(kind, name, path) for name in names}
        return found

    def around(self, node):
        while node := self.parent.get(node):
            yield node

    def is_writer(self, node):
        dot = "." * isinstance(self.parent.get(node), ast.ClassDef)
        return isinstance(node, ast.FunctionDef) and dot + node.name in WRITERS

    @staticmethod
    def argument(call, position, keyword):
        if position is not None and position < len(call.args):
            return call.args[position]
        return next((given.value for given in call.keywords if given.arg == keyword), None)

    def texts(self, node):
        found = set()
        for value in self.values(node):
            match value:
                case ast.Constant(value=str(text)):
                    found.add(text)
                case ast.FormattedValue():
                    found |= self.texts(value.value)
                case ast.JoinedStr():
                    found |= set(map("".join, itertools.product(*map(self.texts, value.values))))
                case ast.BinOp(op=ast.Add(), left=ast.Attribute(attr="prefix")):
                    found |= self.texts(value.right)
                case _:
                    found.add(FROM_THE_SCHEMA.get(value and ast.unparse(value), "*"))
        return {"*"} if "*" in found else found

    def values(self, node):
        """The expressions that a node may stand for. `None` is one that is unknown."""
        if not isinstance(node, ast.Name):
            return [node]
        for scope in self.around(node):
            loops = [scope] if isinstance(scope, ast.For) else getattr(scope, "generators", [])
            loops = [loop for loop in loops if unpack(loop.target, None, node.id)]
            bound = [v for loop in loops for item in self.items(loop.iter) for v in unpack(loop.target, item, node.id)]
            if not bound and isinstance(scope, ast.FunctionDef):
                bound = self.assigned(scope, node.id)
            if not bound and isinstance(scope, ast.Module):
                steps = (step for step in scope.body if isinstance(step, ast.Assign))
                bound = [value for step in steps for value in unpack(step.targets[0], step.value, node.id)]
            if bound:
                return [value for each in bound for value in self.values(each)]
        return [None]

    def assigned(self, function, name):
        if name in (parameters := [parameter.arg for parameter in function.args.args]):
            calls = self.calls[function.name] if name in TRACED_PARAMETERS and not self.is_writer(function) else []
            return [self.argument(call, parameters.index(name), name) for call, _ in calls] or [None]
        steps = [step for step in ast.walk(function) if isinstance(step, ast.Assign | ast.NamedExpr)]
        targets = [(getattr(step, "target", None) or step.targets[0], step.value) for step in steps]
        return [value for target, given in targets for value in unpack(target, given, name)]

    def items(self, iterable):
        match iterable:
            case ast.Tuple() | ast.List():
                return iterable.elts
            case ast.Call(func=ast.Name(id="zip"), args=[first, *others]):
                return [ast.Tuple([item, *[None] * len(others)]) for item in self.items(first)]
            case ast.Call(func=ast.Attribute(attr="items", value=mapping)):
                keys = (getattr(value, "keys", [None]) for value in self.values(mapping))
                return [ast.Tuple([key, None]) for key in itertools.chain(*keys)]
            case ast.IfExp():
                return self.items(iterable.body) + self.items(iterable.orelse)
            case ast.Name():
                return [item for value in self.values(iterable) for item in self.items(value)]
        return [None]


def unpack(target, value, name):
    """What `name` is given when `value` is assigned to `target`."""
    if isinstance(target, ast.Tuple):
        parts = value.elts if isinstance(value, ast.Tuple) else itertools.repeat(None)
        return [found for pair in zip(target.elts, parts, strict=False) for found in unpack(*pair, name)]
    return [value] if getattr(target, "id", None) == name else []


@pytest.fixture(scope="module")
def in_the_code():
    paths = (path.relative_to(ROOT) for path in (ROOT / "coplan").rglob("*.py"))
    ours = (path for path in paths if path.parts[1] not in OTHER_MODELS)
    sources = {path.as_posix(): (ROOT / path).read_text(encoding="utf-8") for path in ours}
    # A module can add to a model only through linopy, or through what coplan.model gives it.
    relevant = re.compile(r"coplan\.model|linopy|\bwork\b|add_variables|add_constraints")
    return Scan({path: text for path, text in sources.items() if relevant.search(text)}).names()


def test_the_page_has_every_name_that_the_code_writes(in_the_code):
    assert not sorted(in_the_code - on_the_page(PAGE)), "add these to docs/model.md, under their source"


def test_each_source_writes_the_names_that_the_page_gives_it(in_the_code):
    assert not sorted(on_the_page(PAGE) - in_the_code, key=str), "take these out of docs/model.md, or move them"
    assert all((ROOT / path).is_file() for path in re.findall(r"`(coplan/\S+)`", PAGE))


def test_the_scan_follows_loops_and_helpers():
    source = """
def add(work, table):
    for side, sign in (("low", -1), ("high", 1)):
        _limit(work, f"{table}_{side}")
    work.variable("spare_mw", [])
def _limit(work, name):
    work.require(f"{name}_cap", None)
"""
    expected = {("constraint", "*_low_cap"), ("constraint", "*_high_cap"), ("variable", "spare_mw")}
    assert Scan({"new.py": source}).names() == {(*each, "new.py") for each in expected}


ENTRIES = list(entries(PAGE))
WORDS = {quoted(cells[0])[0]: quoted(cells[1]) for kind, _, cells in table_rows(PAGE) if kind == "placeholder"}
DIMENSIONS = [name for kind, _, cells in table_rows(PAGE) if kind == "dimension" for name in quoted(cells[0])]


def pattern(name):
    """A regular expression for a name with placeholders."""

    def words(match):
        if match[0] == "<scaled>":
            return "(?:" + "|".join(pattern(entry.name) for entry in ENTRIES if entry.kind == "scaled") + ")"
        return r"\d+" if match[0] == "<number>" else "(?:" + "|".join(WORDS[match[0]]) + ")"

    return re.sub(r"<\w+>", words, re.escape(name))


PATTERNS = [(entry, re.compile("(outage_(transport_)?)?" + pattern(entry.name))) for entry in ENTRIES]


def test_the_placeholders_stand_for_what_the_schema_has():
    def dims(tables):
        return {TABLES[name].dim for name in tables}

    expected = {
        "<table>": set(ASSETS),
        "<row>": dims([*ASSETS, "loads"]),
        "<plant>": dims(PLANTS),
        "<load>": dims(LOADS),
        "<fixed>": set(FROZEN),
        "<port>": {p.flow.removesuffix("_mvar") for t in ASSETS for p in TABLES[t].ports if p.carrier == "reactive"},
    }
    assert {word: set(WORDS[word]) for word in expected} == expected
    assert {f"{name}_{port.place}" for name, port, _ in power_sources(two_buses())} <= set(WORDS["<feed>"])
    assert {word for entry in ENTRIES for word in re.findall(r"<\w+>", entry.name)} <= set(WORDS)


def has_dimensions(variable, over):
    """Years are left out of the page's lists, and so are the other snapshots of the binaries that count units."""
    dims = set(variable.dims) - {"year"} - ({"level", "scenario"} if "_has_unit_" in variable.name else set())
    snapshot = ["level"] if variable.attrs["binary"] and "scenario" not in dims else ["level", "scenario"]
    wanted = [dim for name in over for dim in (snapshot if name == "t" else [name])]
    return len(dims) == len(wanted) and all(any(re.fullmatch(pattern(w), dim) for dim in dims) for w in wanted)


def faults_of(model):
    known = re.compile("|".join(map(pattern, DIMENSIONS)))
    for is_constraint, members in ((False, model.variables), (True, model.constraints)):
        for name, member in members.items():
            rows = [e for e, found in PATTERNS if (e.kind == "constraint") == is_constraint and found.fullmatch(name)]
            if not rows:
                yield f"{name} is not on the page"
            elif not is_constraint and not any(has_dimensions(member, row.over) for row in rows):
                yield f"{name} is over {member.dims}"
            yield from (f"{name} has the unknown set {dim}" for dim in member.labels.dims if not known.fullmatch(dim))


def model_of(case, **settings):
    """As `build_model`, for the formulations that only a study can ask for."""
    study = Study.prepare(case, {"scenarios": 1}, None, None)
    return replace(study, settings=replace(study.settings, **settings)).network(None).model


def with_linepack():
    pipes = table(
        "name from_node to_node k_mw_per_bar linepack_mwh_per_bar max_flow_mw max_new annual_cost",
        ["P", "in", "out", 5, 10, 150, 2, 1e5],
    )
    levels = table("name hours period factor", ["night", 4380, "day", 0.5], ["noon", 4380, "day", 1])
    return coplan.build_model(gas_line(pipes=pipes, levels=levels), linepack=True, security="all")


MODELS = {
    "transport": lambda: coplan.build_model(random_case(0), power="transport", gas="transport", risk_weight=0.5),
    "dc": lambda: coplan.build_model(random_case(0), power="dc", directions="relaxed"),
    "dc-losses": lambda: coplan.build_model(random_case(0), power="dc-losses", security="lines"),
    "linear-ac": lambda: coplan.build_model(random_case(0), security="all"),
    "linepack": with_linepack,
    "cone": lambda: model_of(random_case(0), power="soc"),
    "sine": lambda: model_of(two_buses(), power="dc-losses", form="minlp"),
}


@pytest.mark.parametrize("formulation", MODELS)
def test_each_formulation_has_the_names_and_dimensions_of_the_page(formulation):
    with warnings.catch_warnings(action="ignore"):
        assert not list(faults_of(MODELS[formulation]()))


@pytest.mark.parametrize("seed", range(8))
def test_generated_cases_have_the_names_and_dimensions_of_the_page(seed):
    with warnings.catch_warnings(action="ignore"):
        problem = draw_problem(seed)
        assert not list(faults_of(coplan.build_model(problem.case, **problem.settings)))
