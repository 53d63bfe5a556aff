"""Run every built-in case and the manual's reactor beside their baselines, over seeds.

The same command resumes after a stop. The exit status is 1 if a job failed or a figure got worse.
"""

import argparse
import signal
import sys
from contextlib import closing
from pathlib import Path

import joblib

from experiments.suite import leaderboard, results, tables
from experiments.suite.changes import changes
from experiments.suite.jobs import CASES, Job, Method, jobs_of
from experiments.suite.running import ROOT, left_to_do, run

RESULTS = ROOT / "experiments" / "results.json"
_SCRATCH = ROOT / "experiments" / "results"
_QUICK = (
    "hyperbola",
    "jump",
    "cstr",
    "luus_cstr",
    "semi_batch",
    "four_tanks",
    "my_reactor",
    "fed_batch",
    "evaporator",
    "toy_constrained",
)


def main(words: list[str]) -> int:
    options = _parsed(words)
    old = results.read(options.against) if options.against else None  # before it is overwritten
    if options.collect:
        entries = {
            n: results.entry_of(c, options.collect, options.commit) for n, c in CASES.items()
        }
        if not (entries := {name: entry for name, entry in entries.items() if entry["jobs"]}):
            raise SystemExit(f"{options.collect} has no CASE-METHOD-SEED.log of a job that ended.")
        results.write(options.results, entries)
    elif not (options.no_run or options.tables):
        _run(_selected(options), options)
    new = results.read(options.results)
    if options.tables or (options.add and options.results == RESULTS):
        leaderboard.figure(new).savefig(ROOT / "docs" / "images" / "leaderboard.png", dpi=100)
        for page in tables.PAGES:
            page.write_text(tables.filled(page, new), encoding="utf-8")
    print(f"Results: {options.results}. Failed jobs: {', '.join(new['failed']) or 'none'}.")
    moves, summary = changes(old, new) if old else ([], "")
    for move in moves:
        print(f"{'worse ' if move.worse else 'better'} {move.text}")
    if summary:
        print(summary)
    return int(bool(new["failed"]) or any(move.worse for move in moves))


def _selected(options: argparse.Namespace) -> list[Job]:
    names = options.cases or (_QUICK if options.quick else CASES)
    seeds = options.seeds or (tables.SEEDS[:1] if options.quick else tables.SEEDS)
    jobs = jobs_of([CASES[name] for name in names], seeds)
    if options.add:
        name = options.add.rpartition(".")[2]
        if name in {job.method.name for job in jobs}:
            raise SystemExit(f"The suite has a method {name!r}. Give your function another name.")
        own = Method(name, name, function=options.add)
        jobs = [Job(CASES[case], own, seed) for seed in seeds for case in names]
    elif options.methods:
        jobs = [job for job in jobs if job.method.name in options.methods]
    elif options.quick:
        jobs = [job for job in jobs if job.method.name not in ("mpc", "explicit", "ppo")]
    if not jobs:
        raise SystemExit("None of these cases is run with any of these methods.")
    return jobs


def _run(jobs: list[Job], options: argparse.Namespace) -> None:
    """Run what is left, and rewrite a case's entry in the results as each of its jobs ends."""
    folder, path = options.runs, options.results
    entries = results.read(path)["cases"] if path.exists() else {}
    left = left_to_do(folder, jobs, options.keep)
    print(f"{len(left)} of {len(jobs)} jobs are left to run, in {folder}.", flush=True)
    for job in (job for job in jobs if job not in left):
        results.add(entries, job, folder)
        results.write(path, entries)
    with closing(run(folder, left, options.cores)) as ended:
        for count, job in enumerate(ended, 1):
            results.add(entries, job, folder)
            results.write(path, entries)
            own = entries[job.case.name]["jobs"][job.name]
            outcome = (
                f"FAILED, {own['error']}" if "error" in own else f"loss {own['loss_mean']:.3g}"
            )
            seconds = own["processor_seconds"]
            print(f"{count}/{len(left)} {job.name}: {outcome}, {seconds:.0f} s", flush=True)


def _parsed(words: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m experiments.suite", description=__doc__)
    methods = sorted({job.method.name for job in jobs_of(CASES.values(), [0])})
    add = parser.add_argument
    add("--quick", action="store_true", help="seed 0 of the quicker cases, with no slow baseline")
    add("--cases", nargs="+", choices=CASES, metavar="CASE")
    add("--methods", nargs="+", choices=methods, metavar="METHOD")
    add("--seeds", nargs="+", type=int, metavar="SEED")
    add("--add", metavar="MODULE.FUNCTION", help="run your own method, for the leaderboard")
    add("--cores", type=int, default=joblib.cpu_count(), help="the jobs that run at once")
    add("--keep", action="store_true", help="keep finished jobs even if the code has changed")
    add("--runs", type=Path, metavar="FOLDER", help="where the runs and their cache go")
    add("--results", type=Path, metavar="FILE", help="in place of experiments/results.json")
    add("--against", type=Path, metavar="FILE", help="name the figures that have moved from these")
    add("--no-run", action="store_true", help="only read the results")
    add("--tables", action="store_true", help="only write the results into the README and manual")
    add("--collect", type=Path, metavar="FOLDER", help="only make the results from these runs")
    add("--commit", default="unknown", help="of collected runs whose logs do not name it")
    options = parser.parse_args(words)
    if options.cores < 1 or min(options.seeds or [0]) < 0:
        parser.error("--cores must be 1 or more, and --seeds 0 or more")
    options.runs = options.runs or _SCRATCH / ("quick" if options.quick else "suite")
    options.results = options.results or (_SCRATCH / "quick.json" if options.quick else RESULTS)
    return options


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the jobs are ended too
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit("Stopped. The same command resumes from here.")
