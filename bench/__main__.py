"""`python -m bench`: runs suites, each in a process of its own, and writes what they measured."""

import argparse
import json
import os
from pathlib import Path

from tqdm.auto import tqdm

from .harness import Config, isolated
from .record import has_gpu, run_suite
from .report import markdown, write_docs

SUITES = ("speed", "quality", "transforms", "structure", "estimators", "peers", "paper", "gpu", "audit", "objectives")
_MODES = {
    "tiny": "only check that everything runs",
    "quick": "fewer cases and trials, in under ten minutes (the default)",
    "full": "what the docs show, in about two hours",
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m bench", description="Measure nhtp_jax.")
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(SUITES)} (default: all)")
    parser.add_argument("--mode", choices=_MODES, default="quick", help="the same as the next three flags")
    for mode, meaning in _MODES.items():
        parser.add_argument(f"--{mode}", dest="mode", action="store_const", const=mode, help=meaning)
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu")
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float64")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="the real data sets; without it they are skipped")
    parser.add_argument(
        "--libsvm", action="append", default=[], metavar="TRAIN[,TEST]", help="more data for the paper suite"
    )
    parser.add_argument("--out", type=Path, default=Path("build/bench"), metavar="FOLDER", help="for the JSON files")
    parser.add_argument("--report", type=Path, metavar="DOCS", help="run nothing, and redraw these docs from --out")
    flags = parser.parse_args()
    if unknown := set(flags.suites) - set(SUITES):
        parser.error(f"no suite is called {', '.join(unknown)}; choose from {', '.join(SUITES)}")
    if flags.data is not None and not (flags.data / "references.json").exists():
        parser.error(f"--data: {flags.data} has no references.json; docs/benchmarks.md describes the folder")
    for file in (file for files in flags.libsvm for file in files.split(",")):
        if not Path(file).is_file():
            parser.error(f"--libsvm: there is no file {file}")
    if flags.report:
        return write_docs(flags.out, flags.report)

    # These would slow NumPy, and so flatter every figure in passes.
    for variable in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(variable, None)
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # several processes share a GPU
    config = Config(flags.mode, flags.device, flags.dtype, flags.data, tuple(flags.libsvm))
    if flags.device == "gpu" and not isolated(config, has_gpu):
        parser.error(
            "--device gpu: JAX finds no GPU. Install the cuda extra on a machine with one, or use --device cpu."
        )
    flags.out.mkdir(parents=True, exist_ok=True)
    for suite in tqdm(flags.suites or SUITES, desc="suites"):
        result = isolated(config, run_suite, suite)
        (flags.out / f"{suite}.json").write_text(json.dumps(result, indent=1) + "\n")
        for table in result["tables"]:
            tqdm.write(f"\n## {table['title']}\n\n{markdown(table)}")


if __name__ == "__main__":
    main()
