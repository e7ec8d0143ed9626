"""Small tables with a known instance, and the ways to save them."""

import csv
import io
import json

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
