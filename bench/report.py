"""Tables and figures from the JSON that a run writes."""

import json
import re
from pathlib import Path
from typing import Any


def _cell(value: Any) -> str:
    return "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def markdown(table: dict[str, Any]) -> str:
    columns = list(dict.fromkeys(key for row in table["rows"] for key in row))
    lines = [
        columns,
        ["---"] * len(columns),
        *([_cell(row.get(key)) for key in columns] for row in table["rows"]),
    ]
    body = "\n".join(f"| {' | '.join(line)} |" for line in lines) if columns else "Nothing was measured."
    return f"{table['note']}\n\n{body}".strip()


def ratios(ours: dict[str, Any], theirs: dict[str, Any]) -> dict[str, Any]:
    """Each figure of one table over the same figure of another. Rows are matched by their labels."""
    labels = lambda row: tuple(value for value in row.values() if isinstance(value, str))
    divided = lambda a, b: (a / b if b else None) if isinstance(a, float) else a
    others = [[other for other in theirs["rows"] if labels(other) == labels(row)] for row in ours["rows"]]
    rows = []
    for index, (row, matches) in enumerate(zip(ours["rows"], others)):
        earlier = sum(labels(before) == labels(row) for before in ours["rows"][:index])
        if earlier < len(matches):
            rows.append({key: divided(value, matches[earlier].get(key)) for key, value in row.items()})
    return {"rows": rows, "note": ""}


def _machine(results: list[dict[str, Any]]) -> str:
    describe = lambda r: (
        "{mode} mode, {dtype}, on {hardware}; ".format(**r) + ", ".join(f"{k} {v}" for k, v in r["versions"].items())
    )
    return "\n\n".join(f"Measured in {line}." for line in dict.fromkeys(map(describe, results)))


def _draw(tables: list[dict[str, Any]], file: Path, logarithmic: bool) -> None:
    from matplotlib.figure import Figure

    rows = -(-len(tables) // 2)
    figure = Figure(figsize=(10, 3.4 * rows), layout="constrained")
    for index, table in enumerate(tables):
        ax = figure.add_subplot(rows, 2, index + 1)
        axis, *methods = table["rows"][0]
        for method in methods:
            ours = method in ("default", "paper mode")
            ax.plot(
                [r[axis] for r in table["rows"]],
                [r[method] for r in table["rows"]],
                "o-" if ours else ".--",
                linewidth=2 if ours else 1,
                label=method,
            )
        ax.set(title=table["title"], xlabel=axis, yscale="log" if logarithmic else "linear")
        ax.set_xticks([row[axis] for row in table["rows"]])
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(file, dpi=90)


def write_docs(folder: Path, docs: Path) -> None:
    """Refills each `<!-- table name -->` block of the pages in `docs`, and redraws their figures."""
    suites = [json.loads(file.read_text()) for file in sorted(folder.glob("*.json"))]
    results, tables = [suite["setting"] for suite in suites if suite["setting"]], {}
    for table in (table for suite in suites for case in suite["cases"] for table in case["tables"]):
        tables.setdefault(table["name"], table | {"rows": []})["rows"] += table["rows"]
    blocks = {name: markdown(table) for name, table in tables.items()} | {"machine": _machine(results)}
    refill = lambda match: (
        f"<!-- table {match[1]} -->\n{blocks[match[1]]}\n<!-- end -->" if match[1] in blocks else match[0]
    )
    for page in docs.glob("*.md"):
        text = re.sub(r"<!-- table (\w+) -->.*?<!-- end -->", refill, page.read_text("utf-8"), flags=re.DOTALL)
        page.write_text(text, "utf-8")
    (docs / "figures").mkdir(exist_ok=True)
    for name, kinds in (("success", ("gaussian", "dct")), ("logistic", ("independent", "correlated"))):
        if sweeps := [tables[key] for axis in "sm" for kind in kinds if (key := f"sweep_{kind}_{axis}") in tables]:
            _draw(sweeps, docs / "figures" / f"{name}.png", logarithmic=name == "logistic")
