"""`python -m bench`: runs suites, each in a process of its own, and writes what they measured."""

import argparse
import os
import sys
from contextlib import nullcontext
from dataclasses import replace
from itertools import groupby
from pathlib import Path

from .cases import Case, select
from .harness import Config, isolated, quick_compilation
from .modes import MODES
from .record import has_gpu, run_cases, save
from .report import markdown, ratios, write_docs

_MEANINGS = {
    "tiny": "only check that everything runs",
    "quick": "the main cases with one seed, in a few minutes (the default)",
    "full": "what the docs show, in about half an hour",
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m bench", description="Measure nhtp_jax.")
    parser.add_argument("names", nargs="*", metavar="NAME", help="suites or cases (default: all)")
    parser.add_argument("--all", action="store_true", help="the optional cases too")
    parser.add_argument("--list", action="store_true", help="run nothing, and print the names of the cases")
    parser.add_argument("--mode", choices=MODES, default="quick", help="the same as the next three flags")
    for mode, meaning in _MEANINGS.items():
        parser.add_argument(f"--{mode}", dest="mode", action="store_const", const=mode, help=meaning)
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu", help="a GPU also runs the gpu suite, first")
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float64")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="the real data sets; without it they are skipped")
    parser.add_argument(
        "--libsvm", action="append", default=[], metavar="TRAIN[,TEST]", help="more data for the paper suite"
    )
    parser.add_argument("--out", type=Path, default=Path("build/bench"), metavar="FOLDER", help="for the JSON files")
    parser.add_argument("--report", type=Path, metavar="DOCS", help="run nothing, and redraw these docs from --out")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="run each case there too, and print ratios")
    parser.add_argument("--oldest", type=Path, metavar="PYTHON", help="one with the oldest JAX, for the sweep's ratios")
    return parser


def _run_suite(config: Config, cases: list[Case], out: Path, against: Path | None) -> list[str]:
    """Prints and saves each case as it ends. Returns the names of those that failed."""
    failed, order = [], [case.name for case in MODES[config.mode]]
    others = run_cases(replace(config, checkout=against.resolve()), cases) if against else None
    for record in run_cases(config, cases):
        save(record, out / f"{cases[0].suite}.json", order)
        print(f"\n## {record['case']} ({record['seconds']} s)", flush=True)
        for table in record["tables"]:
            print(f"\n{table['title']}\n\n{markdown(table)}", flush=True)
        if record["error"]:
            failed.append(record["case"])
            print(record["error"], file=sys.stderr)
        if others:
            other = next(others)
            for ours, theirs in zip(record["tables"], other["tables"]):
                print(f"\nOver the figures of {against}\n\n{markdown(ratios(ours, theirs))}", flush=True)
            if other["error"]:
                print(f"\nIt fails on {against}: {other['error'].splitlines()[-1]}")
    return failed


def main() -> None:
    parser = _parser()
    flags = parser.parse_args()
    try:
        cases = select(MODES[flags.mode], flags.names, everything=flags.all)
    except LookupError as error:
        parser.error(f"{error} in {flags.mode} mode; --list --all prints the names")
    if flags.device == "gpu" and not flags.names:
        cases = select(MODES[flags.mode], ["gpu"], everything=True) + [case for case in cases if case.suite != "gpu"]
    if flags.against is not None and not (flags.against / "nhtp_jax/__init__.py").exists():
        parser.error(f"--against: {flags.against} is not a checkout of nhtp_jax")
    if flags.data is not None and not (flags.data / "references.json").exists():
        parser.error(f"--data: {flags.data} has no references.json; docs/benchmarks.md describes the folder")
    if flags.oldest is not None and not flags.oldest.is_file():
        parser.error(f"--oldest: there is no file {flags.oldest}")
    for file in (file for files in flags.libsvm for file in files.split(",")):
        if not Path(file).is_file():
            parser.error(f"--libsvm: there is no file {file}")
    if flags.list:
        return print(*(case.name for case in cases), sep="\n")
    if flags.report:
        return write_docs(flags.out, flags.report)

    # These would slow NumPy, and so flatter every figure in passes.
    for variable in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(variable, None)
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # several processes share a GPU
    oldest = flags.oldest and flags.oldest.absolute()  # not resolved, since a virtual environment's Python is a link
    config = Config(flags.mode, flags.device, flags.dtype, flags.data, tuple(flags.libsvm), oldest=oldest)
    if flags.device == "gpu" and not isolated(config, has_gpu):
        parser.error(
            "--device gpu: JAX finds no GPU. Install the cuda13 extra on a machine with one, or use --device cpu."
        )
    flags.out.mkdir(parents=True, exist_ok=True)
    failed = []
    with quick_compilation() if flags.mode == "tiny" else nullcontext():
        for _, suite in groupby(cases, lambda case: case.suite):
            failed += _run_suite(config, list(suite), flags.out, flags.against)
    if failed:
        sys.exit(f"These cases failed: {' '.join(failed)}")


if __name__ == "__main__":
    main()
