"""Tables from the JSON that a run writes."""

import json
import re
from pathlib import Path
from typing import Any

from .figures import draw_all


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.{4 if abs(value) >= 1e-3 else 3}g}"


def markdown(table: dict[str, Any]) -> str:
    columns = list(dict.fromkeys(key for row in table["rows"] for key in row))
    lines = [
        columns,
        ["---"] * len(columns),
        *([_cell(row.get(key)) for key in columns] for row in table["rows"]),
    ]
    body = "\n".join(f"| {' | '.join(line)} |" for line in lines) if columns else ""
    return f"{table['note']}\n\n{body}".strip() or "Nothing was measured."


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


def _machine(settings: dict[str, dict[str, Any]]) -> str:
    suites: dict[str, list[str]] = {}
    for suite, setting in settings.items():
        versions = ", ".join(f"{package} {version}" for package, version in setting["versions"].items())
        suites.setdefault("{mode} mode, {dtype}, on {hardware}; ".format(**setting) + versions, []).append(f"`{suite}`")
    return "\n".join(f"- {', '.join(names)}: {setting}." for setting, names in suites.items())


def read(folder: Path) -> tuple[dict[str, dict[str, Any]], dict[str, dict[str, Any]]]:
    """The setting of each suite in a folder, and the tables, both by name. Tables of one name are joined."""
    suites, tables = {file.stem: json.loads(file.read_text()) for file in sorted(folder.glob("*.json"))}, {}
    for table in (table for suite in suites.values() for case in suite["cases"] for table in case["tables"]):
        joined = tables.setdefault(table["name"], table | {"rows": []})
        joined["rows"] += table["rows"]
        joined["note"] = joined["note"] or table["note"]
    return {name: suite["setting"] for name, suite in suites.items() if suite["setting"]}, tables


def write_docs(folder: Path, docs: Path) -> None:
    """Refills each `<!-- table name -->` block of the pages in `docs`, and redraws their figures."""
    settings, tables = read(folder)
    blocks = {name: markdown(table) for name, table in tables.items()}
    blocks |= {"machine": _machine(settings)} if settings else {}
    refill = lambda match: f"<!-- table {match[1]} -->\n{blocks.get(match[1], 'Not recorded yet.')}\n<!-- end -->"
    for page in docs.glob("*.md"):
        text = re.sub(r"<!-- table (\w+) -->.*?<!-- end -->", refill, page.read_text("utf-8"), flags=re.DOTALL)
        page.write_text(text, "utf-8")
    draw_all(tables, docs / "figures")
