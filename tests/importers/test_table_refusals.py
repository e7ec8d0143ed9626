"""A table that cannot be read gives a message that says what to do."""

import datetime
import gzip

import pytest
from table_files import BARE, PAIRS, TABLES, json_lines, workbook

from cacheplace import InvalidInputError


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
