"""Each layout of a file, holding the same two requests."""

import json
import textwrap

import pytest

from tests.support.daemon import stream
from tests.support.traces import read, refusal, rows

MEANT = [(0, "blog/a"), (3, "shop")]
TIMES = {
    "A": "2026-12-21 09:00:00", "B": "2026-12-21 09:00:03",
    "I": "2026-12-21T10:00:00+0100", "J": "2026-12-21T10:00:03+0100",
    "U": "1797843600.000000000", "V": "1797843603.000000000",
}  # fmt: skip
OBJECTS = [{"time": "$A", "location": "blog/a"}, {"time": "$B", "location": "shop"}]


def filled(text):
    text = textwrap.dedent(text).lstrip("\n")
    for letter, time in TIMES.items():
        text = text.replace(f"${letter}", time)
    return text


LAYOUTS = {
    "psql": """
                time         | location
        ---------------------+----------
         $A | blog/a
         $B | shop
        (2 rows)

        Time: 0.412 ms
    """,
    "psql -A": "time|location\n$A|blog/a\n$B|shop\n(2 rows)\n",
    "psql -t": " $A | blog/a\n $B | shop\n\n",
    "psql -x": """
        -[ RECORD 1 ]-----------------
        time     | $A
        location | blog/a
        -[ RECORD 2 ]-----------------
        time     | $B
        location | shop
    """,
    "psql with its prompt": """
        db=# select time, location from log;
         time | location | note
        ------+----------+------
            0 | blog/a   | a|b
            3 | shop     |
        (2 rows)

        db=#
    """,
    "pg_dump": "$A\tblog/a\n$B\tshop\n\\.\n",
    "mysql": """
        +---------------------+----------+------+
        | time                | location | note |
        +---------------------+----------+------+
        | $A | blog/a   | NULL |
        | $B | shop     |      |
        +---------------------+----------+------+
        2 rows in set (0.00 sec)
    """,
    "mysql \\G": """
        *************************** 1. row ***************************
            time: $A
        location: blog/a
        *************************** 2. row ***************************
            time: $B
        location: shop
        2 rows in set (0.00 sec)
    """,
    "sqlite3": "1|$A|blog/a\n2|$B|shop\n",
    "sqlite3 -column": """
        created              location
        -------------------  --------
        $A  blog/a
        $B  shop
    """,
    "sqlite3 -line": "    time = $A\nlocation = blog/a\n\n    time = $B\nlocation = shop\n",
    "markdown": "| time | location |\n|:--|--:|\n| $A | blog/a |\n| $B | shop |\n",
    "duckdb": """
        ┌─────────────────────┬──────────┐
        │        time         │ location │
        │      timestamp      │ varchar  │
        ├─────────────────────┼──────────┤
        │ $A │ blog/a   │
        │ $B │ shop     │
        ├─────────────────────┴──────────┤
        │ 2 rows               2 columns │
        └────────────────────────────────┘
    """,
    "clickhouse": """
        ┌────────────────time─┬─location─┐
        │ $A │ blog/a   │
        │ $B │ shop     │
        └─────────────────────┴──────────┘
    """,
    "sqlcmd": """
        Changed database context to 'log'.
        id          time                    location
        ----------- ----------------------- --------
                  1 $A.000 blog/a
                  2 $B.000 shop

        (2 rows affected)
    """,
    "sqlcmd -s,": "time,location\n----,--------\n$A,blog/a\n$B,shop\n\n(2 rows affected)\n",
    "sqlcmd -W": "time location\n---- --------\n$A.000 blog/a\n$B.000 shop\n\n(2 rows affected)\n",
    "sqlplus": """
        TIME                LOCATION
        ------------------- --------
        $A blog/a

        TIME                LOCATION
        ------------------- --------
        $B shop

        2 rows selected.
    """,
    "influx": """
        name: hits
        time                location
        ----                --------
        1797843600000000000 blog/a

        name: misses
        time                n location
        ----                - --------
        1797843603000000000 7 shop
    """,
    "flux, with tables that differ": """
        #datatype,string,long,dateTime:RFC3339,string
        ,result,table,_time,location
        ,,0,$I,blog/a

        #datatype,string,long,string,double,dateTime:RFC3339
        ,result,table,location,_value,_time
        ,,1,shop,1,$J
    """,
    "line protocol": "m,node=blog/a v=1 1797843600000\nm,node=shop v=2 1797843603000",
    "a spreadsheet's hint": "sep=;\ntime;location\n0;blog/a\n3;shop\n",
    "a fence": "```csv\ntime,location\n0,blog/a\n3,shop\n```\n",
    "a title with a rule": "Log | today\n-----\ntime,location\n0,blog/a\n3,shop\n",
    "a comment above JSON": "// saved by hand\n" + json.dumps(OBJECTS),
    "comments": "# made by hand\ntime,location\n0,blog/a\n# lunch\n3,shop\n",
    "no header": "$A,blog/a\n$B,shop\n",
    "no header, seconds": "0,blog/a\n3,shop\n",
    "no header, the time last": "blog/a;$U\nshop;$V\n",
    "spaces": "time location\n0 blog/a\n3 shop\n",
    "spaces and no header": "$A blog/a\n$B shop\n",
    "spaces and seconds": "0 blog/a\n3 shop\n",
    "another name for the time": "Report\n\nlogged,location\n$A,blog/a\n$B,shop\n",
    "date and hour": "Tag;Zeit;node\n31.12.2026;23:59:59;blog/a\n01.01.2027;00:00:02;shop\n",
    "a latency": "time,date,location\n0.2,$A,blog/a\n0.1,$B,shop\n",
    "a clock beside an epoch time": "time,ts,location\n09:00,$U,blog/a\n09:00,$V,shop\n",
    "a JSON list": json.dumps(OBJECTS, indent=2),
    "JSON lists, joined": json.dumps(OBJECTS[:1]) + "\n" + json.dumps(OBJECTS[1:]),
    "a JSON list of lists": '[["$A", "blog/a"], ["$B", "shop"]]',
    "JSON from an API": json.dumps({"total": 2, "data": {"items": OBJECTS}}),
    "the same on lines": json.dumps({"total": 2, "items": OBJECTS, "next": None}, indent=1),
    "JSON from jq": "\n".join(json.dumps(it, indent=2) for it in OBJECTS),
    "mongoexport": '{"time":{"$date":"$I"},"node":"blog/a"}\n{"time":{"$date":"$J"},"node":"shop"}',
    "nginx": r"""
        ::1 - - [21/Dec/2026:09:00:00 +0000] "GET /blog/a?x=1,2 HTTP/1.1" 200 5 "-" "a \"b\", c"
        ::1 - - [21/Dec/2026:09:00:01 +0000] "\x16\x03" 400 0 "-" "-"
        ::1 - ann [21/Dec/2026:10:00:03 +0100] "POST http://example.org/shop HTTP/2.0" 200 5
    """,
    "apache with virtual hosts": """
        example.org:80 192.0.2.1 - - [21/Dec/2026:09:00:00 +0000] "GET /blog/a/ HTTP/1.1" 200 5
        example.org:80 192.0.2.1 - - [21/Dec/2026:09:00:03 +0000] "GET /shop HTTP/1.1" 200 5
    """,
    "python's http.server": """
        192.0.2.1 - - [21/Dec/2026 09:00:00] "GET /blog/a HTTP/1.1" 200 -
        192.0.2.1 - - [21/Dec/2026 09:00:03] "GET /shop HTTP/1.1" 200 -
    """,
    "iis": "#Date: 0\n#Fields: date time cs-method cs-uri-stem\n$A GET /blog/a\n$B GET /shop\n",
    "logfmt": 'ts=$I msg="a b, c" location=blog/a\nts=$J level=info location="shop"\n',
    "python's logging": "$A,250 INFO location=blog/a\n  a trace\n$B,250 ERROR location=shop\n",
    "a time in brackets": "[$A] blog/a\n[$B] shop\n",
}  # fmt: skip
FLAGS = {"sqlite3": {"location_columns": ["3"]}}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_means_the_same(layout):
    assert rows(read(filled(LAYOUTS[layout]), **FLAGS.get(layout, {}))) == MEANT


@pytest.mark.parametrize(
    "content",
    [
        "-- Boot 1 --\nDec 31 23:59:59 pi cron[7]: a, b\nJan  1 00:00:02 nas kernel: c\n",
        "$I pi cron[7]: a\n$J nas kernel: [1.5] c\n",
        "<34>1 $I pi cron 7 - - a\n<165>1 $J nas kernel - ID47 - c\n",
    ],
)
def test_syslog_has_a_host_and_a_program(content):
    assert rows(read(filled(content))) == [(0, "pi/cron"), (3, "nas/kernel")]


@pytest.mark.parametrize("host", ["h0", "sun", "12", "web1"])
def test_a_host_is_no_part_of_the_time(host):
    assert rows(read(f"Oct 20 09:00:00 {host} cron[7]: a")) == [(0, f"{host}/cron")]


def test_a_row_with_the_word_time_is_no_header():
    assert rows(read("0,a\n1,time\n")) == [(0, "a"), (1, "time")]
    assert len(read(filled("$I in/s/eu/a on\n$J in/s/eu/b x,time,y\n"))) == 2


def test_columns_with_no_names_are_offered_by_number():
    content = filled("$A INFO blog/a\n$B WARN shop\n")
    assert "2 ('INFO'), 3 ('blog/a'); name one with --location-column" in refusal(content)
    assert rows(read(content, location_columns=["3"])) == MEANT


def test_seconds_that_count_up_are_no_latency():
    content = "time,timestamp,node\n" + "".join(f"0.{n},{TIMES['A']},a\n" for n in range(10))
    assert read(content).times[-1] == 900_000


BY_PAYLOAD = stream("s", 'fields.location = "at"', 'cost.levels = ["1s", "1s"]')
SENT = [
    {"I": "$I", "U": "$U", "c": "Mon Dec 21 09:00:00 2026", "p": '{"at": "blog/a", "n": 1}'},
    {"I": "$J", "U": "$V", "c": "Mon Dec 21 09:00:03 2026", "p": '{"n": [1, 2], "at": "shop"}'},
]


@pytest.mark.parametrize(
    "form",
    [
        "{I} {t} {p}", "{U} {t} {p}", "{c} {t} {p}", "[{I}] {t} {p}", "{I}: {t}: {p}",
        "{I},{t},{p}", "{U},{t},{p}", "{U};{t};{p}", "{I}\t{t}\t{p}", "{I} | {t} | {p}",
        "{I} : {t} : {p}", "{I} - {t} - {p}", "{I} [{t}] {p}", "{I} {t} => {p}", "{I} {t}: {p}",
        "{U} 0 1 {t} {p}", "{U} {t} {x}", "{t} {I} {p}", "{t} {p} {U}", "{t}\t{p}\t{I}",
        "Client (null) received PUBLISH (d0, q0, r0, m0, '{t}', ... (2 bytes))\n{I} {t} {p}",
        "{I} elsewhere/a on\n{I} {t} {p}", "{U},{t},{quoted}", "{t},{quoted},0,False,{U},0.1",
        '{{"tst":{U},"topic":"{t}","retain":0,"payload":{p}}}',
        '{{\n\t"tst":\t"{I}",\n\t"topic":\t"{t}",\n\t"payload":\t{p}\n}}\n',
        'Error: Message payload is not valid JSON\n\n{{"tst":{U},"topic":"{t}","payload":{p}}}',
        '{{"at":"{I}","mqtt":{{"topic":"{t}","message":{p}}}}}',
    ],
)  # fmt: skip
def test_every_form_of_a_capture_gives_its_topics_and_payloads(form):
    lines = [
        form.format(
            t="in/s/eu",
            x=it["p"].encode().hex(),
            quoted='"' + it["p"].replace('"', '""') + '"',
            **it,
        )
        for it in SENT
    ]
    assert rows(read(filled("\n".join(lines)), BY_PAYLOAD)) == MEANT


@pytest.mark.parametrize(
    "form",
    [
        "{} {r} {t} {p}",
        "{} 0 {r} {t} {p}",
        "{} {t} 1 {r} {p}",
        "{}\t{t}\t{r}\t{p}",
        "{};{r};{t};{p}",
    ],
)
def test_a_retain_flag_with_no_name_is_known_by_coming_first(form):
    sent = [("$I", 1, "old"), ("$I", 0, "blog/a"), ("$J", 0, "shop")]
    lines = [form.format(at, r=r, t="in/s/eu", p=f'{{"at": "{to}"}}') for at, r, to in sent]
    assert rows(read(filled("\n".join(lines)), BY_PAYLOAD)) == MEANT


def test_a_printed_payload_may_span_lines():
    content = filled('$I in/s/eu {\n  "at": "blog/a"\n}\n$J in/s/eu {"at": "shop"}\nTimed out\n')
    assert rows(read(content, BY_PAYLOAD)) == MEANT


def test_a_brokers_log_counts_what_it_received():
    line = "179784360{}: {} PUBLISH {} c (d0, q0, r0, m0, 'in/s/eu/{}', ... (2 bytes))\n".format
    content = line(0, "Received", "from", "blog/a") + line(1, "Sending", "to", "blog/a")
    assert rows(read(content + line(3, "Received", "from", "shop"))) == MEANT


@pytest.mark.parametrize(
    "content",
    [
        "in/s/eu/a 21.5\nin/s/eu/b 1,2\n",
        'in/s/eu/a {"time": "$I", "n": 1}\n',
        "other/a on\nin/s/eu/a off\n",
        "in/s/eu/a\nin/s/eu/b\n",
        "topic,payload\nin/s/eu/a,on\n",
    ],
)
def test_messages_with_no_times_are_refused(content):
    assert "no times; capture them again with `tarry record`" in refusal(filled(content))


def test_two_stray_quotes_do_not_swallow_rows():
    content = 'time,node,note\n0,a,"open\n1,b,x\n2,c,size 5"\n'
    assert "line 2: the quotes do not match, through line 4" in refusal(content)
    assert len(read(content.replace(",", "\t"))) == 3
    assert len(read('time,node,note\n0,a,"a table:\n1,2,3"\n')) == 1
