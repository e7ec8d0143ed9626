"""Tables as people save them give the same instance, or a message that says what to do."""

import csv
import datetime
import gzip
import json
import sys
from pathlib import Path
from unicodedata import normalize

import duckdb
import pytest
from table_files import DRAWINGS, INSTANCE, TABLES, delimited, json_lines, records, workbook

from cacheplace import InvalidInputError, read_tables

PAIRS = "site,object,requests\n"
BARE = {"objects": None, "current": None, "pinned": None, "forbidden": None}


@pytest.fixture
def notes():
    return []


@pytest.fixture
def read(tmp_path, monkeypatch, notes):
    """A function that reads the known tables, with other contents for those named.

    Each file has its table's name.
    """
    monkeypatch.chdir(tmp_path)

    def instance(**arguments):
        for table, rows in TABLES.items():
            contents = arguments.pop(table, delimited(rows))
            if contents is not None:
                Path(table).write_bytes(contents.encode() if isinstance(contents, str) else contents)
                arguments[table] = table
        return read_tables(**arguments, on_note=notes.append)

    return instance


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


def sheet_with(*row):
    return workbook(Data=[["site", "object", "requests"], row])


REFUSALS = [
    ({"demand": PAIRS + 'NO,NA,"1,234"'}, 'demand, line 2 has "1,234"', "'--decimal demand=.'"),
    ({"demand": PAIRS + "NO,NA,1.234"}, "may be thousands or a fraction"),
    ({"demand": PAIRS + 'NO,NA,1.5\nNO,007,"1,5"'}, 'line 3 has "1,5"', 'as in "1.5" on line 2'),
    ({"demand": PAIRS + "NO,NA,1,234"}, 'line 2 ("NO") has 4 cells, but the header has 3'),
    (
        {"demand": PAIRS + "NO,NA,1\n\nNO,NA,1"},
        'line 4 repeats "NO" and "NA" from line 2',
        "--repeats demand=sum",
    ),
    ({"demand": PAIRS + "NO,NA,"}, 'line 2 has no number under "requests"'),
    ({"demand": PAIRS + "NO,NA,-1"}, "must be between 0 and"),
    ({"demand": PAIRS + "NO,NA,5k"}, "takes no unit"),
    ({"demand": PAIRS + ",NA,5"}, "line 2 has no site"),
    ({"demand": PAIRS + 'NO,"NA,5\nNO,007,1\n'}, "line 2 has a quote that is left open"),
    ({"demand": "NO,NA,5\n" + PAIRS + "NO,007,1"}, "line 1 looks like data"),
    ({"demand": "NO,1,5\nzürich,2,1"}, "line 1 is not a header"),
    ({"demand": "wo,was,oft\nNO,1,5\nNO,2,1"}, "--column demand.ROLE=NAME", "--layout demand=matrix"),
    ({"demand": "site,object,bytes\nNO,1,5"}, "has no requests column", "--column demand.requests=NAME"),
    ({"demand": ",NO,zürich\nNO,1,2\nzürich,3,4"}, "both across and down", "--layout demand=transposed"),
    ({"demand": "site,NA,NA\nNO,1,2"}, 'repeats the column "NA"'),
    ({"demand": "site,NA,007,Total\nNO,1,2,3"}, '"Total", which is the sum of the other objects'),
    (
        {"demand": PAIRS + "zurich,NA,1"},
        'line 2 has the site "zurich", which is not in sites (nearest: "zürich")',
    ),
    ({"demand": (PAIRS + "NO,кино,1").encode("cp1251")}, "line 2 is not UTF-8", "--encoding demand=NAME"),
    ({"demand": b"\xe9", "encoding": "klingon"}, 'cannot be read as "klingon"'),
    ({"demand": '{"NO": {"NA": 1, "NA": 2}}'}, 'repeats the key "NA"'),
    ({"demand": '{"NO": {"NA": true}}'}, '["NO"]["NA"] has true'),
    ({"demand": '{"NO": {"\\ud800": 1}}'}, "not valid Unicode"),
    ({"demand": json_lines(TABLES["demand"]) + "{oops"}, "line 4 is not valid JSON"),
    ({"demand": sheet_with("NO", datetime.date(2024, 3, 1), 1)}, "row 2 has the date", "store ids as text"),
    ({"demand": sheet_with("NO", 1.1, 1)}, "may have lost digits"),
    ({"demand": sheet_with("NO", 1234567890123456789, 1)}, "may have lost digits"),
    ({"demand": sheet_with("NO", "NA", "#N/A")}, "the error #N/A"),
    ({"demand": sheet_with("NO", "NA", "=1+1")}, "a formula with no saved value"),
    ({"demand": workbook(A=[["x"]], B=[["y"]])}, 'has the sheets "A", "B"', "--sheet demand=NAME"),
    ({"demand": sheet_with()[:100]}, "is not a readable xlsx workbook"),
    ({"demand": gzip.compress(b"site")[:-3]}, "is not valid gzip"),
    ({"demand": ""}, "demand is empty"),
    ({"demand": PAIRS}, "has no rows below its header"),
    ({"access_cost": ",NO,zürich\nNO,1\nzürich,1\n"}, 'line 2 ("NO") has 2 cells', 'line 3 ("zürich") has 2'),
    ({"access_cost": "from,to,avg,p50\nNO,zürich,1,2"}, '"avg" and "p50"', "--column access-cost.cost=NAME"),
    ({"access_cost": "from,to,ms\nNO,zürich,1\nNO,zürich,2"}, "--repeats access-cost=mean"),
    ({"access_cost": ",NO,zurich\nNO,0,1\nzurich,1,0"}, 'sites, line 3 has the site "zürich"', '"zurich")'),
    ({"access_cost": ",NO,zürich\nNO,0,1\nzurik,1,0"}, 'line 3 has the site "zurik"', '(nearest: "zürich")'),
    ({"sites": "id,disk\nNO,500G"}, "a unit such as GB or GiB"),
    ({"sites": "id,disk\nNO,2 TB\nzürich,500"}, 'line 3 has "500" with no unit, but "2 TB" on line 2'),
    ({"sites": "id,disk\nNO,2 TB\nzürich,1 TB", **BARE}, "give --objects"),
    ({"sites": "id,disk\nNO,\n"}, "write 0 for a site with no cache"),
    ({"sites": "id,disk\nNO,1\nNO,2"}, 'line 3 repeats the site "NO" of line 2'),
    ({"objects": "id,size\n007,1\nNA,"}, "line 3", "a size is required"),
    ({"demand": "site,object,Anzahl\nNO,NA,5\nNO,NA,2"}, '"Anzahl" may be one', "--layout demand=requests"),
    (
        {"demand": "Format,2.1\nKind,Top\n\nZone,Object,Hits,Misses\nz,NA,4,1\nz,007,3,1"},
        "line 4 has no site column",
    ),
    (
        {"sites": "NO,5\nzürich,7"},
        "line 1 looks like data, so the header seems to be missing",
        '"site,capacity"',
    ),
    ({"sites": "Format,2.1\nsite,disk\nNO,5"}, "remove it if it is part of a preamble"),
    ({"current": "zürich,NA\nNO,NA"}, "if the header is missing", '"site,object"'),
    ({"access_cost": "NO,zürich\nNO,0,4\nzürich,5,0"}, "line 1 has one cell fewer than each row"),
    ({"access_cost": "0,4\n5,0"}, "has only numbers, so the header seems to be missing"),
    ({"sites": "id|disk\n-|-\nNO|1\n\nid|cost\n-|-\nNO|2"}, "line 5 starts a second table"),
    ({"sites": "```\nid,disk\nNO,1\n```\n```\nid,disk\nzürich,1\n```"}, "line 5 starts a second table"),
    ({"sites": "id|disk\n-|-\nNO 1\nzürich|2"}, "line 3 is among the rows of a table"),
    ({"access_cost": "||NO|zürich|\n|-|-|-|\n|NO|1|\n"}, 'line 3 ("NO") has 2 cells'),
    ({"sites": "│ id │ disk │\n├────┼──────┤\n│ NO │ 1 │\n│ · │ · │"}, "left out in printing"),
    ({"sites": "│ id │ disk │\n├────┼──────┤\n│ zür… │ 1 │"}, "shortened in printing"),
    ({"objects": "        5 007\n        3 NA\nconnection lost"}, "line 3 is not a line of rclone ls"),
    ({"demand": "# May\n" + json_lines(TABLES["demand"]) + "{oops"}, "line 5 is not valid JSON"),
    ({"demand": json_lines(TABLES["demand"]) + '{"site": "a", "site": "b"}'}, "line 4 repeats the key"),
    ({"pinned": "site,object\nNO,na"}, 'pinned, line 2 has the object "na"', '(nearest: "NA")'),
    ({"current": "site,object\nNO,7"}, 'current, line 2 has the object "7"', '(nearest: "007")'),
    ({"columns": {"demand.site": "POP"}}, 'has no column "POP"'),
    ({"columns": {"demand.pop": "POP"}}, '--column names the column "pop"'),
    ({"decimal": {"latency": ","}}, '--decimal names the table "latency"'),
]


@pytest.mark.parametrize("case", REFUSALS, ids=lambda case: case[1])
def test_a_refusal_names_the_place_the_cause_and_the_way_out(read, case):
    arguments, *parts = case
    with pytest.raises(InvalidInputError) as raised:
        read(**arguments)
    for part in parts:
        assert part in str(raised.value)
