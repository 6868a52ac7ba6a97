"""Runs the notebooks from top to bottom. With --save, keeps their outputs."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

for file in sorted(Path(__file__).parent.glob("*.ipynb")):
    print(file.name, flush=True)
    notebook = NotebookClient(nbformat.read(file, 4), timeout=600, record_timing=False).execute()
    if "--save" in sys.argv:
        nbformat.write(notebook, file)
