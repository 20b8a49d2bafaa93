"""The command that runs the cross-check for as long as asked."""

import argparse
import itertools
import sys
import time
import warnings
from collections import Counter
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait

import coplan

from .generator import draw_problem
from .runner import PROPERTIES, QUESTIONS, check

_NAMES = [own.__name__ for own in (*PROPERTIES, *QUESTIONS)]
_VERDICTS = ("held", "failed", "skipped", "refused")
_COUNT_EVERY = 25


def main():
    options = _parser().parse_args()
    if options.show or options.save:
        _show(options)
        return 0
    start, reports = time.monotonic(), []
    try:
        for report in _reports(_seeds(options), options):
            reports.append(report)
            for failure in report.failures:
                print(failure, flush=True)
            if len(reports) % _COUNT_EVERY == 0:
                print(_count(reports, start), file=sys.stderr, flush=True)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
    _print_tally(reports)
    print(_count(reports, start))
    return int(any(report.failures for report in reports))


def _parser():
    parser = argparse.ArgumentParser("python -m tests.crosscheck", description="Cross-check coplan on random cases.")
    parser.add_argument("--cases", type=int, help="how many; 100 unless --minutes is given")
    parser.add_argument("--minutes", type=float, help="start no case after this long")
    parser.add_argument("--first-seed", type=int, default=0, help="seeds count up from it")
    parser.add_argument("--seed", type=int, nargs="+", help="these seeds alone")
    parser.add_argument("--only", nargs="+", default=(), choices=_NAMES, metavar="PROPERTY", help=", ".join(_NAMES))
    parser.add_argument("--jobs", type=int, default=1, help="cases at once")
    parser.add_argument("--show", action="store_true", help="print the first seed's case and settings; check nothing")
    parser.add_argument("--save", metavar="FOLDER", help="as --show, and save the case with its settings")
    return parser


def _show(options):
    warnings.simplefilter("ignore", coplan.CoplanWarning)
    problem = draw_problem(next(_seeds(options)))
    print(problem)
    if options.save:
        problem.case.replace(study=problem.settings).save(options.save)


def _seeds(options):
    seeds = options.seed or itertools.count(options.first_seed)
    end = time.monotonic() + 60 * (options.minutes or float("inf"))
    most = options.cases or (None if options.minutes or options.seed else 100)
    return itertools.takewhile(lambda _: time.monotonic() < end, itertools.islice(seeds, most))


def _reports(seeds, options):
    """Each seed's report, as soon as it is ready."""
    if options.jobs == 1:
        yield from (check(seed, options.only) for seed in seeds)
        return
    with ProcessPoolExecutor(options.jobs) as pool:
        running = set()
        while True:
            running |= {
                pool.submit(check, seed, options.only) for seed in itertools.islice(seeds, options.jobs - len(running))
            }
            if not running:
                return
            done, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in done)


def _count(reports, start):
    failing = sum(bool(report.failures) for report in reports)
    return f"{len(reports)} cases, {failing} failing, in {time.monotonic() - start:,.0f} s"


def _print_tally(reports):
    verdicts = Counter(pair for report in reports for pair in report.verdicts.items())
    print(f"\n{'':34}" + "".join(f"{verdict:>9}" for verdict in _VERDICTS))
    for name in _NAMES:
        print(f"{name:34}" + "".join(f"{verdicts[name, verdict]:9}" for verdict in _VERDICTS))
    for name, verdict in verdicts:
        if name not in _NAMES:
            print(f"{verdicts[name, verdict]} {verdict} by {name}")
    outcomes = Counter(report.outcome for report in reports)
    print(", ".join(f"{count} {outcome}" for outcome, count in outcomes.most_common()))
    if slowest := max(reports, key=lambda report: report.seconds, default=None):
        print(f"the slowest, seed {slowest.seed}, took {slowest.seconds:.0f} s")


if __name__ == "__main__":
    sys.exit(main())
