"""The command line: a thin shell over the API."""

import argparse
import contextlib
import sys
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import coplan
from coplan.case.fields import Field
from coplan.case.settings import MAINTAIN, MARKET, PARETO, STUDY
from coplan.errors import CheckFailed, CoplanError, CoplanWarning, InfeasibleError, InputError, StoppedError

_EXIT_CODES = (
    "Exit codes: 0 a plan, 2 bad input, 3 no feasible plan, 4 stopped with no plan, "
    "5 with --strict, a plan that has not passed its exact check."
)
_CASE = "a bundled case's name, or a case folder, workbook, MATPOWER, PSS/E RAW, matgas, pandapower or PyPSA file"
_SOURCES = (
    f"{_CASE}; a result; or gas.m power.m links.json. "
    "Files of tables may follow a network, as in grid.raw generators.csv, to update its rows and add others"
)
_TABLES = "files to add to the case: a CSV file of hourly profiles, or tables such as generators.csv"
_BUILDS = "a plan, with the columns table, name and count, and perhaps year"
_OF_THE_SHELL = ("run", "function", "case", "tables", "out", "quiet", "no_report", "strict")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    options = _parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", CoplanWarning)
        warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
        try:
            options.run(options)
        except CoplanError as error:
            _say(f"error: {error}")
            return error.exit_code
        except KeyboardInterrupt:
            _say("interrupted; no result was written")
            return StoppedError.exit_code
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="coplan", description=coplan.__doc__, epilog=_EXIT_CODES)
    parser.add_argument("--version", action="version", version=f"coplan {coplan.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Any, purpose: str) -> argparse.ArgumentParser:
        # Abbreviations would stop working as soon as a later release added a flag.
        added = commands.add_parser(name, help=purpose, description=purpose, epilog=_EXIT_CODES, allow_abbrev=False)
        added.set_defaults(run=run)
        return added

    def study(name: str, fields: tuple[Field, ...], purpose: str) -> argparse.ArgumentParser:
        added = command(name, _study, purpose)
        added.set_defaults(function=name)
        _add_study_arguments(added, fields)
        return added

    planning = study("plan", STUDY, "choose what to build"), study("evaluate", STUDY, "operate a given plan")
    planning[1].add_argument("--builds", required=True, metavar="CSV", help=_BUILDS)
    for added in planning:
        added.add_argument(
            "--resume", action="store_true", help="go on from DIR.checkpoint, left by a run with this --out"
        )
    market = study("market", MARKET, "choose what to build, and when, for the benefit of a power market")
    market.add_argument("--builds", metavar="CSV", help=f"value this, in place of a search: {_BUILDS}")
    market.add_argument("--patterns", nargs="+", metavar="LEVEL", help="clear these levels alone, over the whole year")
    pareto = study("pareto", PARETO, "find the plans that trade off best; given its own result, choose again")
    pareto.add_argument(
        "--satisfaction", nargs="+", type=float, metavar="LEVEL", help="from 0 to 1, for each objective"
    )
    maintain = study("maintain", MAINTAIN, "schedule maintenance, together with line switching")
    maintain.add_argument("--builds", metavar="CSV", help=f"new units that are in service: {_BUILDS}")
    for added in (*planning, market, pareto):
        added.add_argument("--scheduler", metavar="ADDRESS", help="spread the work over this dask cluster")
    report = command("report", _report, "write DIR/report.html for a saved result")
    report.add_argument("folder", metavar="DIR", type=Path, help="the --out of any study")
    compare = command("compare", _compare, "say what differs between two saved results: builds, cost and risk")
    compare.add_argument("folders", nargs=2, metavar="DIR", type=Path, help="the --out of any study")
    export = command("export", _export, "write a saved result's summary, builds and statistics as a workbook")
    export.add_argument("folder", metavar="DIR", type=Path, help="the --out of any study")
    export.add_argument("destination", metavar="DEST.xlsx", type=Path, help="the workbook to write")
    export.add_argument("--force", action="store_true", help="replace a file that exists")
    _add_case_arguments(command("check", _check, "check a case without solving it"))
    convert = command("convert", _convert, "write a case, or a result's planned network, in another format")
    convert.add_argument("sources", nargs="+", metavar="SOURCE", help=_SOURCES)
    convert.add_argument("destination", metavar="DEST", type=Path, help="a folder, or a .xlsx, .m, .json or .nc file")
    convert.add_argument("--force", action="store_true", help="replace a template, or a .m, .json or .nc file")
    template = command("template", _template, "write a workbook to fill in, empty or with the rows of a network")
    template.add_argument("sources", nargs="*", metavar="SOURCE", help=_SOURCES)
    template.add_argument("destination", metavar="DEST.xlsx", type=Path, help="the workbook to write")
    template.add_argument("--force", action="store_true", help="replace a file that exists")
    command("cases", _cases, "list the bundled cases")
    return parser


def _add_case_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", metavar="CASE", help=_CASE)
    parser.add_argument("tables", nargs="*", default=[], metavar="TABLE", help=_TABLES)


def _add_study_arguments(parser: argparse.ArgumentParser, fields: tuple[Field, ...]) -> None:
    _add_case_arguments(parser)
    parser.add_argument("--out", metavar="DIR", type=Path, help="folder for the result")
    parser.add_argument("--no-report", action="store_true", help="write no DIR/report.html")
    parser.add_argument("--quiet", action="store_true", help="print no progress")
    parser.add_argument("--strict", action="store_true", help="exit with 5 unless the plan passes its exact check")
    parser.add_argument(
        "--solver-option",
        dest="solver_options",
        action="append",
        type=_solver_option,
        metavar="NAME=VALUE",
        help="an option of the solver itself; may be repeated",
    )
    for field in fields:
        flag, meaning = "--" + field.name.replace("_", "-"), field.meaning.replace("%", "%%")
        if field.kind == "flag":
            parser.add_argument(flag, action=argparse.BooleanOptionalAction, help=meaning)
            continue
        kinds: dict[str, Any] = {"number": float, "count": int}
        meaning += "" if field.default is None else f" Default: {field.default}."
        parser.add_argument(flag, type=kinds.get(field.kind, str), choices=field.choices or None, help=meaning)


def _solver_option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} has no value; write NAME=VALUE")
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return name, kind(value)
    return name, {"true": True, "false": False}.get(value.lower(), value)


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _show_progress(progress: Any) -> None:
    from coplan.planning.progress import print_progress

    print_progress(progress)


def _is_result(source: str) -> bool:
    return (Path(source) / "summary.json").is_file()


def _study(options: argparse.Namespace) -> None:
    again = options.function == "pareto" and _is_result(options.case) and not options.tables
    case: Any = coplan.load_result(options.case) if again else coplan.load_case(options.case, *options.tables)
    if options.strict:
        _require_check(options.verify, case.settings if again else case.study)
    if options.out is not None:
        from coplan.results.folder import check_result_destination

        check_result_destination(options.out)
    settings = {key: value for key, value in vars(options).items() if key not in _OF_THE_SHELL}
    settings["solver_options"] = options.solver_options and dict(options.solver_options)
    settings["progress"], checkpoint = None if options.quiet else _show_progress, None
    if "resume" in options and options.out:
        # Beside the folder, which is written only at the end.
        settings["checkpoint"] = checkpoint = Path(f"{options.out.resolve()}.checkpoint")
    try:
        result = getattr(coplan, options.function)(case, **settings)
    except InfeasibleError:
        if checkpoint:
            checkpoint.unlink(missing_ok=True)
        raise
    print(result)
    if options.out is not None:
        result.save(options.out)
        print(f"\nSaved in {options.out}")
        if checkpoint and result.status == "optimal":
            checkpoint.unlink(missing_ok=True)
        elif checkpoint and checkpoint.exists():
            print("To go on, repeat the command with --resume")
        if not options.no_report:
            _write_report(result, options.out)
    if options.strict:
        _require_passed(result)


def _require_check(verify: bool | None, settings: Mapping[str, Any]) -> None:
    if verify is False:
        raise InputError("--strict needs the exact check, which --no-verify turns off; leave out one of them")
    if verify is None and not settings.get("verify", True):
        raise InputError(
            "--strict needs the exact check, which the setting verify = false turns off; "
            "run the study with --verify, or leave out --strict"
        )


def _require_passed(result: Any) -> None:
    """A check that was skipped has not been passed."""
    if (verdict := result.summary["exact"]) is None:
        reasons = [notice for notice in result.notices if "check is skipped" in notice]
        raise CheckFailed("; ".join(["--strict: the plan has had no exact check", *reasons]))
    if not verdict["passed"]:
        raise CheckFailed("; ".join(["--strict: the plan fails its exact check", *verdict["problems"]]))


def _report(options: argparse.Namespace) -> None:
    _write_report(coplan.load_result(options.folder), options.folder)


def _write_report(result: Any, folder: Path) -> None:
    result.report(folder)
    print(f"Report: {folder / 'report.html'}")


def _compare(options: argparse.Namespace) -> None:
    comparison = coplan.compare(*map(coplan.load_result, options.folders))
    print(f"a is {options.folders[0]}, and b is {options.folders[1]}\n\n{comparison}")


def _export(options: argparse.Namespace) -> None:
    coplan.export_result(coplan.load_result(options.folder), options.destination, force=options.force)
    print(f"Saved in {options.destination}")


def _check(options: argparse.Namespace) -> None:
    from coplan.case.survey import missing_costs, survey

    case = coplan.load_case(options.case, *options.tables)
    print(case)
    findings = survey(case, bool(case.study.get("linepack"))) + missing_costs(case)
    for finding in findings:
        if not finding.fatal:
            _say(f"warning: {finding.text}")
    if fatal := [f"- {finding.text}" for finding in findings if finding.fatal]:
        raise InfeasibleError("\n".join(["no plan can serve this case", *fatal]))
    print("The case is valid.")


def _convert(options: argparse.Namespace) -> None:
    from coplan.io.workbook_template import is_template

    destination = options.destination.expanduser()
    # A template holds what someone typed, and may have been meant as the last source.
    if destination.suffix.lower() in (".m", ".json", ".nc") or is_template(destination):
        _refuse_to_replace(destination, options.force)
    coplan.save_case(_load(options.sources), options.destination)
    print(f"Saved in {options.destination}")


def _template(options: argparse.Namespace) -> None:
    from coplan.io.save import save_template

    destination = options.destination.expanduser()
    if destination.suffix.lower() != ".xlsx":
        raise InputError(f"{destination}: is not an .xlsx file; end the command with the workbook to write")
    _refuse_to_replace(destination, options.force)
    save_template(_load(options.sources) if options.sources else None, destination)
    print(f"Saved in {destination}. Open it in a spreadsheet: its first sheet says how to fill it in.")


def _refuse_to_replace(destination: Path, force: bool) -> None:
    # Forgetting DEST would otherwise write over the last source.
    if destination.exists() and not force:
        raise InputError(f"{destination}: exists; name another file, or add --force to replace it")


def _load(sources: Sequence[str]) -> Any:
    return (
        coplan.load_result(sources[0]) if len(sources) == 1 and _is_result(sources[0]) else coplan.load_case(*sources)
    )


def _cases(_: argparse.Namespace) -> None:
    from coplan.io.bundled import bundled_cases, describe

    for name, folder in bundled_cases().items():
        print(f"{name:<18}{describe(folder)}")
