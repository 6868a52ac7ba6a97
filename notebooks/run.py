"""Runs the notebooks from top to bottom."""

import argparse
from pathlib import Path

import nbformat
from nbclient import NotebookClient

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help="the start of a notebook's name, such as 1 (default: all)")
parser.add_argument("--save", action="store_true", help="keep the outputs")
flags = parser.parse_args()

files = [file for file in Path(__file__).parent.glob("*.ipynb") if file.name.startswith(tuple(flags.names) or "")]
if not files:
    parser.error(f"no notebook's name starts with {' or '.join(flags.names)}")
for file in sorted(files):
    print(file.name, flush=True)
    notebook = NotebookClient(nbformat.read(file, 4), timeout=600, record_timing=False).execute()
    if flags.save:
        nbformat.write(notebook, file)
