"""Tables as people save them give the same instance."""

import csv
import gzip
import json
import sys
from pathlib import Path
from unicodedata import normalize

import duckdb
import pytest
from table_files import BARE, DRAWINGS, INSTANCE, PAIRS, TABLES, delimited, json_lines, records, workbook

from cacheplace import InvalidInputError

SPELLINGS = {
    "clean": delimited,
    "byte-order mark": lambda rows: delimited(rows).encode("utf-8-sig"),
    "UTF-16 with tabs": lambda rows: delimited(rows, "\t").encode("utf-16"),
    "UTF-16 with no mark": lambda rows: delimited(rows).encode("utf-16-be"),
    "Windows-1252": lambda rows: delimited(rows).encode("cp1252"),
    "semicolons": lambda rows: delimited(rows, ";"),
    "declared delimiter": lambda rows: "sep=|\n" + delimited(rows, "|"),
    "decimal commas": lambda rows: delimited(rows, ";", point=","),
    "quoted decimal commas": lambda rows: delimited(rows, point=","),
    "thousands commas": lambda rows: delimited(rows, group=","),
    "thousands points": lambda rows: delimited(rows, ";", group=".", point=","),
    "thousands spaces": lambda rows: delimited(rows, ";", group="\u202f", point=","),
    "CRLF": lambda rows: delimited(rows, lineterminator="\r\n"),
    "CR": lambda rows: delimited(rows, lineterminator="\r"),
    "title": lambda rows: "Edge report, March\n\n" + delimited(rows),
    "padded title": lambda rows: delimited([["Edge report", "", ""], *rows], ";"),
    "empty rows": lambda rows: "\n" + delimited(rows).replace("\n", "\n,,\n\n"),
    "spaces": lambda rows: delimited(rows).replace(",", " ,\xa0").replace("\n", " \n "),
    "spaces around quotes": lambda rows: delimited(rows, quoting=csv.QUOTE_ALL).replace(",", " , "),
    "colours": lambda rows: delimited(rows).replace("NO", "\x1b[1;32mNO\x1b[0m"),
    "capitals": lambda rows: delimited([[name.upper() for name in rows[0]], *rows[1:]]),
    "gzip": lambda rows: gzip.compress(delimited(rows).encode()),
    **DRAWINGS,
    "psql unaligned": lambda rows: delimited(rows, "|") + f"({len(rows) - 1} rows)\n",
    "fenced CSV": lambda rows: f"Here it is, at last:\n```csv\n{delimited(rows)}```\nThanks\n",
    "fenced JSON lines": lambda rows: f"~~~json\n{json_lines(rows)}~~~\n",
    "commented JSON lines": lambda rows: f"# May, June\n{json_lines(rows)}// end\n",
    "JSON lines with a title": lambda rows: f"Edge report\n\n{json_lines(rows)}",
    "commented JSON": lambda rows: f"// May\n{json.dumps(records(rows), indent=1)}\n// end\n",
    "preamble": lambda rows: "Edge report\n" * 35 + delimited(rows),
    "JSON lines": json_lines,
    "JSON records": lambda rows: json.dumps({"rows": records(rows)}, indent=1).encode("utf-16"),
    "xlsx": lambda rows: workbook(Data=[[None, "Edge report"], [], *([None, *row] for row in rows)]),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_of_every_table_gives_the_same_instance(read, spelling):
    assert read(**{table: SPELLINGS[spelling](rows) for table, rows in TABLES.items()}) == INSTANCE


def parquet(query):
    duckdb.sql(query).write_parquet("made.parquet")
    return Path("made.parquet").read_bytes()


def test_parquet_keeps_text_ids_and_short_floats(read):
    rows = "('NO', '007', 1234567), ('zürich', 'NA', 0.1), ('NO', 'NA', 1000)"
    data = parquet(f"SELECT site, url, hits::FLOAT AS hits FROM (VALUES {rows}) t(site, url, hits)")
    assert read(demand=gzip.compress(data)).demand == INSTANCE.demand | {"zürich": {"NA": 0.1}}
    with pytest.raises(InvalidInputError, match=r'row 1 has the object "7", .* \(nearest: "007"\)'):
        read(demand=parquet("SELECT 'NO' AS site, 7 AS object, 1 AS requests"))
    with pytest.raises(InvalidInputError, match="demand is not readable Parquet"):
        read(demand=data[:-20])


def test_parquet_without_duckdb_says_how_to_install_it(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "duckdb", None)
    with pytest.raises(InvalidInputError, match=r'pip install "\.\[logs\]"'):
        read(demand=b"PAR1\0")


@pytest.mark.parametrize(
    "arguments",
    [
        {"demand": "site,007,NA\nNO,1234567,1000\nzürich,,2.5\n"},
        {"demand": "object,zürich,NO\n007,0,1234567\nNA,2.5,1000\n"},
        {"demand": json.dumps(INSTANCE.demand)},
        {"demand": "Hits,URL,POP ID\n1234567,007,NO\n2.5,NA,zürich\nHits,URL,POP ID\n1000,NA,NO\n"},
        {"demand": PAIRS + "NO,007,1234567\nNO,NA,400\nzürich,NA,2.5\nNO,NA,600\n", "repeats": "sum"},
        {
            "demand": "Wo,Was,Wie oft\nNO,007,1234567\nzürich,NA,2.5\nNO,NA,1000\n",
            "columns": {"demand.site": "wo", "demand.object": "Was", "demand.requests": "Wie oft"},
        },
        {"access_cost": ",zürich,NO\nNO,1017.5 ms,\nzürich,0.25,18ms\n"},
        {"access_cost": ",NO,zürich\nNO,0,18\nzürich,1017.5,0.25\n", "layout": {"access_cost": "transposed"}},
        {"access_cost": "src,dst,min,avg\nNO,zürich,1,1017.5\nzürich,NO,1,18\nzürich,zürich,0,0.25\n"},
        {"access_cost": '{"data": {"zürich": {"NO": 18, "zürich": 0.25}, "NO": {"zürich": 1017.5}}}'},
        {"objects": "id,size\n007,1200.5\nNA,3\nTotal,1203.5\n"},
        {"current": json.dumps({"phi": 1, "placement": INSTANCE.current})},
        {"objects": workbook([("A2", "000")], Sheet1=[["id", "bytes"], [7, 1200.5], ["NA", 3]])},
        {"sites": workbook(Demand=TABLES["demand"], Sites=TABLES["sites"])},
        {"sites": workbook(A=TABLES["demand"], B=TABLES["sites"]), "sheet": {"sites": "b"}},
    ],
)
def test_every_layout_gives_the_same_instance(read, arguments):
    assert read(**arguments) == INSTANCE


@pytest.mark.parametrize(
    ("heading", "cell", "capacity"),
    [
        ("disk", "500GB", 5e11),
        ("disk", "2 TiB", 2**41),
        ("Capacity (MB)", "1.1", 1_100_000),
        ("size_gb", "3 kB", 3000),
    ],
)
def test_a_capacity_may_have_a_unit(read, notes, heading, cell, capacity):
    assert read(sites=f"id,{heading}\nNO,{cell}\nzürich,0\n").caches[0].capacity == capacity
    assert "objects has sizes with no unit, which count as bytes since sites has units" in notes


@pytest.mark.parametrize(("mark", "requests"), [(".", 1234), (",", 1.234)])
def test_the_decimal_flag_settles_a_number(read, mark, requests):
    assert read(demand=PAIRS + 'NO,NA,"1,234"\n', decimal={"demand": mark}).demand == {"NO": {"NA": requests}}


def test_a_triangle_of_pings_is_mirrored_only_on_request(read, notes):
    triangle = "from,to,rtt\nNO,zürich,12.345\n"
    assert read(access_cost=triangle).access_cost == [[0, 12.345], [None, 0]]
    assert any(
        '1 route with no cost, and so closed, such as from "zürich" to "NO"; --mirror' in n for n in notes
    )
    assert read(access_cost=triangle, mirror=True).access_cost == [[0, 12.345], [12.345, 0]]


def test_a_code_page_is_for_the_files_that_are_not_unicode(read):
    demand = (PAIRS + "NO,кино,1\n").encode("cp1251")
    assert read(**BARE, demand=demand, encoding="cp1251").demand == {"NO": {"кино": 1}}


def test_what_is_left_out_is_noted(read, notes):
    read(
        demand="March\nsite,object,requests,bytes\nNO,NA,1,2\n",
        access_cost=",NO,zürich,zurich2\nNO,0,1,1\nzürich,1,0,n/a\n",
    )
    assert notes == [
        'access_cost, line 3 has "n/a"; this and any cell like it count as blank',
        'access_cost has sites that are not in sites, and are left out: "zurich2" (nearest: "zürich")',
        'demand is read with site = "site", object = "object", requests = "requests"; not used: "bytes"',
        "demand, line 2 is the header; not used: 1 row above it",
        'sites has sites that are not in demand, and so send no requests: "zürich" (nearest: "NO")',
        'current has objects that are not in objects, and so will be evicted: "gone" (nearest: "NA")',
    ]


def test_marks_and_escapes_in_markdown_are_not_part_of_an_id(read):
    cells = {"**a**": "a", "`b_*c*`": "b_*c*", r"d\|e\_f": "d|e_f", "[g](/x)": "g", "__h__.py": "__h__.py"}
    table = "|site|object|hits|\n|-|-|-|\n" + "".join(f"|NO|{cell}|**2**|\n" for cell in cells)
    assert read(**BARE, demand=table).demand == {"NO": dict.fromkeys(cells.values(), 2)}


@pytest.mark.parametrize("drawing", ["psql", "MySQL", "DuckDB"])
def test_a_database_may_print_a_bar_in_a_cell_and_a_blank_corner(read, drawing):
    draw = DRAWINGS[drawing]
    instance = read(
        **BARE,
        demand=draw([["site", "object", "hits"], ["NO", "a | b", 2]]),
        access_cost=draw([["", "NO", "zürich"], ["NO", "", 3], ["zürich", 4, ""]]),
    )
    assert (instance.demand, instance.access_cost) == ({"NO": {"a | b": 2}}, [[0, 3], [4, 0]])


def test_a_footer_that_counts_more_rows_is_noted(read, notes):
    read(**BARE, demand="site | object | hits\n-----+--------+----\nNO | a | 1\n(7 rows)\n")
    assert "demand, line 4 counts 7 rows, but the table has only 1" in notes


def test_a_table_in_a_quoted_cell_is_only_a_cell(read):
    demand = 'site,object,hits,remark\nNO,a,1,"see\n```\nx|y\n-|-\n1|2\n```\n"\nNO,b,2,\nNO,c,3,\n'
    assert read(**BARE, demand=demand).demand == {"NO": {"a": 1, "b": 2, "c": 3}}


DAY = "2026-03-01"
LISTINGS = {
    "aws": f"$ aws s3 ls b\n      PRE w/\n{DAY} 10:00:00    0 v/\n"
    f"{DAY} 10:00:00 2048 v/a, b\n\nTotal Objects: 2\n",
    "aws with units": f"{DAY} 10:00:00    0 Bytes v/\n{DAY} 10:00:00    2.0 KiB v/a, b\n",
    "s3api": '{"Contents": [{"Key": "v/", "Size": 0}, {"Key": "v/a, b", "Size": 2048}],'
    ' "CommonPrefixes": [{"Prefix": "w/"}]}',
    "inventory": f'"b","v/","0","{DAY}T10:00:00Z"\n"b","v/a%2C+b","2048","{DAY}T10:00:00Z"\n',
    "inventory with versions": f'"b","v/a%2C+b","x","false","false","9","{DAY}T09:00:00Z"\n'
    f'"b","v/a%2C+b","y","true","false","2048","{DAY}T10:00:00Z"\n"b","c","z","true","true","","{DAY}"\n',
    "gsutil ls": f"  2048  {DAY}T10:00:00Z  gs://b/v/a, b\n     gs://b/w/\n"
    "TOTAL: 1 objects, 2048 bytes (2 KiB)\n",
    "gsutil du": "2048   gs://b/v/a, b\n2048   gs://b/v/\n",
    "s3cmd": f"     DIR  s3://b/w/\n{DAY} 10:00   2048  s3://b/v/a, b\n",
    "mc": f"[{DAY} 10:00:00 UTC]     0B v/\n[{DAY} 10:00:00 UTC] 2.0KiB STANDARD v/a, b\n",
    "rclone ls": "        0 .keep\n     2048 v/a, b\n",
    "rclone lsl": f"     2048 {DAY} 10:00:00.000000000 v/a, b\n",
    "rclone lsjson": '[{"Path": "v", "Name": "v", "Size": -1, "IsDir": true},\n'
    '{"Path": "v/a, b", "Name": "a, b", "Size": 2048, "IsDir": false}]',
    "CSV": 'Key,Size\nv/,\n.keep,0\n"v/a, b",2048\n',
}


@pytest.mark.parametrize("name", ["v/a, b", "/v/a,%20b", "cdn.example/v/a%2C%20b"])
@pytest.mark.parametrize("tool", LISTINGS)
def test_a_listing_of_a_bucket_gives_the_sizes(read, tool, name):
    instance = read(**BARE | {"objects": LISTINGS[tool]}, demand=f'{PAIRS}NO,"{name}",1')
    assert [(item.id, item.size) for item in instance.objects] == [(name, 2048)]


def test_an_empty_object_is_kept_only_if_it_is_needed(read, notes):
    instance = read(objects="id,size\n007,0\nNA,0\nv/,0\nbig,9", demand=PAIRS + "NO,007,1")
    assert {item.id: item.size for item in instance.objects} == {"007": 1, "NA": 1, "big": 9}
    assert notes[-2].endswith('count as size 1: "007", "NA"')
    assert notes[-1].endswith('are left out: "v/"')


@pytest.mark.parametrize(
    ("header", "rest", "layout"),
    [("", "", None), (",ts,bytes,request_id", ",1772359201,80,7", None), (",n", ",5", "requests")],
)
def test_rows_are_counted_if_each_is_a_request(read, header, rest, layout):
    rows = "".join(f"{pair}{rest}\n" for pair in ("NO,a", "zürich,a", "NO,b", "NO,a"))
    instance = read(**BARE, demand=f"pop,url{header}\n{rows}", layout=layout)
    assert instance.demand == {"NO": {"a": 2, "b": 1}, "zürich": {"a": 1}}


@pytest.mark.parametrize("table", TABLES)
def test_accents_match_whichever_table_stores_them_decomposed(read, table):
    texts = {name: delimited(rows).replace("NA", "é") for name, rows in TABLES.items()}
    instance = read(**texts | {table: normalize("NFD", texts[table])})
    assert instance.model_dump_json() == INSTANCE.model_dump_json().replace("NA", "é")


def test_ids_stay_decomposed_if_the_tables_agree(read):
    instance = read(**{name: normalize("NFD", delimited(rows)) for name, rows in TABLES.items()})
    assert instance.model_dump_json() == normalize("NFD", INSTANCE.model_dump_json())


def test_two_spellings_in_the_list_of_objects_stay_two_objects(read, notes):
    instance = read(**BARE, demand=PAIRS + "NO,é,1\nNO,e\u0301,2")
    assert instance.demand == {"NO": {"é": 1, "e\u0301": 2}}
    assert "stay apart" in notes[-1]


def test_a_blank_origin_and_a_free_route_are_noted(read, notes):
    read(sites="id,disk,origin\nNO,9,5\nzürich,9,", access_cost=",NO,zürich\nNO,0,7\nzürich,0.0,0")
    assert 'makes the route free: from "zürich" to "NO";' in notes[0]
    assert notes[1].startswith('sites, line 3 has no origin_cost for "zürich", so caches must hold')
