"""Small tables with a known instance, and the ways to save them."""

import csv
import io
import json
from textwrap import indent

import openpyxl

from cacheplace import Instance

TABLES = {
    "sites": [["site", "capacity", "origin_cost"], ["NO", 1500000, 80.5], ["zürich", 2000, 1095.25]],
    "demand": [
        ["site", "object", "requests"],
        ["NO", "007", 1234567],
        ["zürich", "NA", 2.5],
        ["NO", "NA", 1000],
    ],
    "access_cost": [["from", "NO", "zürich"], ["NO", 0, 1017.5], ["zürich", 18, 0.25]],
    "objects": [["object", "size"], ["007", 1200.5], ["NA", 3]],
    "current": [["site", "object"], ["zürich", "007"], ["zürich", "gone"]],
    "pinned": [["site", "object"], ["zürich", "NA"]],
    "forbidden": [["site", "object"], ["NO", "NA"]],
}
# The header of a demand table, and the arguments that leave out every optional table.
PAIRS = "site,object,requests\n"
BARE = {"objects": None, "current": None, "pinned": None, "forbidden": None}
INSTANCE = Instance(
    caches=[{"id": "NO", "capacity": 1500000}, {"id": "zürich", "capacity": 2000}],
    clients=[{"id": "NO", "origin_cost": 80.5}, {"id": "zürich", "origin_cost": 1095.25}],
    objects=[{"id": "007", "size": 1200.5}, {"id": "NA", "size": 3}],
    access_cost=[[0, 1017.5], [18, 0.25]],
    demand={"NO": {"007": 1234567, "NA": 1000}, "zürich": {"NA": 2.5}},
    current={"zürich": ["007", "gone"]},
    pinned={"zürich": ["NA"]},
    forbidden={"NO": ["NA"]},
)


def delimited(rows, delimiter=",", group="", point=".", **dialect):
    def spelled(cell):
        return cell if isinstance(cell, str) else f"{cell:,}".translate({ord(","): group, ord("."): point})

    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, **{"lineterminator": "\n", **dialect})
    writer.writerows(map(spelled, row) for row in rows)
    return text.getvalue()


def drawn(rows, frame, rule, top="", bottom=""):
    """Return the rows in aligned columns. `frame` is what stands before, between and after the cells.

    A rule is given as its dash, and then what stands before, between and after its columns.
    """
    widths = [max(2, *(len(str(cell)) for cell in column)) for column in zip(*rows, strict=True)]

    def line(cells, before, between, after):
        return before + between.join(map(str.ljust, map(str, cells), widths)) + after + "\n"

    def ruled(marks):
        return line([marks[0] * width for width in widths], *marks[1:]) if marks else ""

    header, *body = (line(row, *frame) for row in rows)
    return ruled(top) + header + ruled(rule) + "".join(body) + ruled(bottom)


def markdown(rows):
    return drawn(rows, ("| ", " | ", " |"), ("-", "|:", ":|:", ":|"))


def duckdb_box(rows):
    table = drawn(rows, ("│ ", " │ ", " │"), ("─", "├─", "─┼─", "─┤"), ("─", "┌─", "─┬─", "─┐"))
    return (
        table.replace("\n├", f"\n│{'varchar│' * len(rows[0])}\n├")
        + f"│ {len(rows) - 1} rows  3 columns │\n└─┘"
    )


MYSQL_RULE = ("-", "+-", "-+-", "-+")
DRAWINGS = {
    "Markdown": markdown,
    "Markdown with no border": lambda rows: drawn(rows, ("", " | ", ""), ("-", "", " | ", ":")),
    "Markdown in a page": lambda rows: (
        f"# Edges\n\nMay, June\n---\n```\n{markdown(rows)}```\n\na|b|c|d|e|f\n"
    ),
    "Markdown in a quote": lambda rows: indent(markdown(rows), "> "),
    "psql": lambda rows: drawn(rows, (" ", " | ", ""), ("-", "-", "-+-", "-")) + f"({len(rows) - 1} rows)\n",
    "MySQL": lambda rows: (
        "mysql> SELECT 1;\n"
        + drawn(rows, ("| ", " | ", " |"), *[MYSQL_RULE] * 3)
        + f"{len(rows) - 1} rows in set (0.01 sec)\n"
    ),
    "DuckDB": duckdb_box,
    "SQLite columns": lambda rows: drawn(rows, ("", "  ", ""), ("-", "", "  ", "")),
}


def records(rows):
    return [dict(zip(rows[0], row, strict=True)) for row in rows[1:]]


def json_lines(rows):
    return "".join(json.dumps(record) + "\n" for record in records(rows))


def workbook(formats=(), **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for cell, code in formats:
            sheet[cell].number_format = code
    saved = io.BytesIO()
    book.save(saved)
    return saved.getvalue()
