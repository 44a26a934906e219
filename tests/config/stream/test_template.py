# ruff: noqa: E501
import json
import subprocess
import sys
import time
import tracemalloc
from decimal import Decimal
from pathlib import Path

import jinja2
import pytest

from tarry.config.load import load
from tarry.config.stream.rendering import SLICE_STEPS, LimitError, Meter, decode_exactly, finish
from tarry.config.stream.template.read import read_template
from tarry.core.values import BadValueError
from tarry.errors import ConfigError

TIME = "2026-07-01T12:34:56.789012Z"
STREAM = '[streams.s]\nsubscribe = "in/#"\npost = "http://127.0.0.1:1/"\n'


def command(*payloads):
    entry = '{"topic":"in/%d","received_at":"%s","payload":%s}'
    listed = ",".join(entry % (index, TIME, it) for index, it in enumerate(payloads))
    return f'{{"count":{len(payloads)},"due_at":"{TIME}","requests":[{listed}]}}'.encode()


def rendering(source, *payloads):
    whole = command(*payloads)
    template = read_template(source, Path("absent.toml"))
    return template.render(decode_exactly(whole), Meter(len(whole)), 2_000_000)


def render(source, *payloads):
    return finish(rendering(source, *payloads))


def of(expression, payload):
    """Render an expression over `p`, the payload of the only request."""
    return render("{% set p = requests[0].payload %}{{ " + expression + " }}", payload)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\n\n", ""])
def test_text_is_sent_exactly_as_rendered(end):
    source = "{% for r in requests %}{{ r.payload }}" + end + "{% endfor %}.\n" + end
    assert render(source, '"a<b"', '"ü"') == f"a<b{end}ü{end}.\n{end}"


def test_a_table_gives_json_and_quotes_each_string():
    table = {"text": "{{ requests[0].payload }}", "a": [{"n": "{{ count }}"}, 2, 0.5, True, {}, []]}
    awkward = 'say "hi"\\\n{{ 7 * 7 }}\u2028'
    assert json.loads(render(table, json.dumps(awkward))) == {
        "text": awkward,
        "a": [{"n": "1"}, 2, 0.5, True, {}, []],
    }


@pytest.mark.parametrize(
    "source",
    [
        "{{ requests | map(attribute='payload.name') | unique | sort | join(', ') | upper }}",
        "{% for n, all in requests | groupby('payload.name') %}{{ n }}={{ all | length }} {% endfor %}",
        "{% for g in requests | groupby('payload.name') %}{{ g.grouper }}={{ g.list[0].topic }} {% endfor %}",
        "{% for r in requests if r.payload.n > 1 %}{{ loop.index }}/{{ loop.length }}{% else %}-{% endfor %}",
        "{% set ns = namespace(n=0) %}{% for r in requests %}{% set ns.n = ns.n + r.payload.n %}{% endfor %}{{ ns.n }}",
        "{% macro m(a, b=2) %}{{ a * b }}{{ caller() }}{% endmacro %}{% call m('x') %}y{% endcall %}",
        "{% filter indent(2, true) %}a\nb{% endfilter %}{% set s %} q {% endset %}{{ s | trim | center(5) }}",
        "{{ '%s: %5.1f%%' | format('a', 2.25) }} {{ '%(a)03d' % {'a': 4} }} {{ '{:>4}{n}'.format(7, n='x') }}",
        "{{ requests | selectattr('payload.n', 'in', [1, 3]) | sum(attribute='payload.n') }}",
        "{{ requests | selectattr('payload.x', 'defined') | list | length }} {{ requests | map(attribute='payload.x', default='-') | join }}",
        "{{ requests | map(attribute='payload.x') | map('default', '?') | join }} {{ requests[0].payload.get('x', 1) }}",
        "{{ requests | map(attribute='payload.tags') | sum(start=[]) | join('|') }} {{ requests | join(attribute='topic') }}",
        "{% for k, v in requests[0].payload.items() if v is string %}{{ k ~ '=' ~ v[1:] }}{% endfor %}",
        "{{ requests[1].payload | tojson }} {{ requests[1].payload | tojson(indent=2) }}",
        "{{ 'a/b'.split('/')[-1].replace('b', 'c').zfill(3) }} {{ '-'.join(requests | map(attribute='topic')) }}",
        "{% for row in range(5) | batch(2, 9) %}{{ row | max }}{{ loop.cycle('a', 'b') }}{% endfor %}{{ 'x' if false }}",
        "{% for it in [[1, [2]], 3] recursive %}{{ loop(it) if it is iterable else it }}{% endfor %}",
        "{% autoescape true %}{{ requests[1].payload.name }}{{ '<b>' | safe }}{% endautoescape %}",
        "{{ (2 ** 10 / 3) | round(1) }} {{ 7 // 2 - -1 }} {{ 'a b' | urlencode }} {{ 'aa bb cc' | wordwrap(5) | truncate(7, leeway=0) }}",
        "{{ (1 | string) + 'a' }} {{ requests[1].payload.name | e }} {{ 'y' if 1 is string else 'n' }} {{ 'y' if 'a' is lower }}",
        "{% set j = joiner() %}{% for k, v in dict(b=1, a=2) | dictsort %}{{ j() }}{{ k }}{% endfor %}{% raw %}{{ {% endraw %}",
    ],
)  # fmt: skip
def test_the_limits_do_not_change_what_jinja_gives(source):
    payloads = [
        json.dumps({"name": name, "n": n, "tags": ["t", name]})
        for n, name in enumerate(["door", "<Tür's>", "door"], 1)
    ]
    plain = jinja2.Environment(keep_trailing_newline=True).from_string(source)
    assert render(source, *payloads) == plain.render(json.loads(command(*payloads)))


@pytest.mark.parametrize("number", ["21.50", "1e400", "1E2", "0.1234567890123456789", "9" * 30])
def test_a_number_keeps_its_digits(number):
    for expression in ("p", "p | tojson", "[p] | join", "p ~ ''", "'%s' % p", "'{}'.format(p)"):
        assert of(expression, number) == number
    nested = of("p | tojson", f'{{"a": [{number}]}}')
    assert json.loads(nested, parse_float=Decimal) == {"a": [Decimal(number)]}


@pytest.mark.parametrize("payload", ["true", "null", '{"b": [1, "ü"], "a": false}'])
def test_other_values_are_written_as_json(payload):
    for expression in ("p", "[p] | join", "p ~ ''", "p | trim", "p | string"):
        assert of(expression, payload) == payload


@pytest.mark.parametrize("name", ["items", "keys", "values", "get", "title", "_id", "count"])
def test_a_field_is_never_mistaken_for_a_method(name):
    assert of(f"p.{name}", f'{{"{name}": 7}}') == "7"
    assert of("p.items() | list | length", f'{{"{name}": 7}}') == "1"
    for payload in ("{}", '"text"', "[]"):
        assert of(f"p.{name} | default('none')", payload) == "none"
        with pytest.raises(BadValueError, match=f"p.{name} is missing"):
            of(f"p.{name}", payload)


def test_one_default_covers_a_whole_path():
    assert of("p.a.b[0].c | default('none')", "{}") == "none"


@pytest.mark.parametrize(
    ("expression", "cause"),
    [
        ("p.absent", "p.absent is missing"),
        ("1 if p.absent.deeper", "p.absent.deeper is missing"),
        ("p.absent | items | list", "p.absent is missing"),
        ("[p.absent] | tojson", "p.absent is missing"),
        ("p.absent | int", "p.absent is missing"),
        ("p.absent.upper()", "p.absent is missing"),
        ("requests | map(attribute='payload.absent') | join", "payload.absent is missing"),
        ("{'a': 1}[p.text]", "a field of p.text is missing"),
        ("p.text + p.n", "p.text, p.n: can only concatenate text"),
        ("p.n.upper()", "p.n: number has no method upper"),
        ("1 / (p.n - 7777)", "p.n: division by zero"),
        ("p.text | timestamp", "p.text: a time must have a zone"),
        ("'nan' | float", "the result is infinite or not a number"),
        ("p.text.index('x')", "p.text: a filter or a method cannot use a value"),
        ("requests.append(1)", "cannot use this method"),
        ("range.__globals__", "cannot use this method"),
    ],
)
def test_an_error_names_the_line_and_the_field_but_no_value(expression, cause):
    source = "{% set p = requests[0].payload %}\n{{ count }}{{ " + expression + " }}{{ due_at }}"
    with pytest.raises(BadValueError) as raised:
        render(source, '{"text": "secret", "n": 7777}')
    reason = raised.value.reason
    assert reason.startswith("template, line 2: ") and cause in reason
    assert "secret" not in reason and "7777" not in reason and "due_at" not in reason


@pytest.mark.parametrize(
    "source",
    [
        "{% set v = requests[0].payload.size %}{{ v + 1 }}",
        "{% set v = requests[0].payload.absent %}{{ v }}",
        "{% macro m(v) %}{{ v }}{% endmacro %}{{ m(requests[0].payload.absent) }}",
    ],
)
def test_an_error_names_the_field_behind_a_variable(source):
    with pytest.raises(BadValueError, match=r"requests\[0\]\.payload\.(size|absent)"):
        render(source, '{"size": "big"}')


def test_times(monkeypatch):
    units = "{% for u in ['s', 'ms', 'us', 'ns'] %}{{ due_at | timestamp(u) }} {% endfor %}"
    assert render(units) == "1782909296 1782909296789 1782909296789012 1782909296789012000 "
    assert of("p | timestamp('ns')", '"1970-01-01T01:00:01.123456789+01:00"') == "1123456789"
    assert render("{{ due_at | strftime('%H:%M', 'Asia/Kolkata') }}") == "18:04"
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "XXX+3")
        time.tzset()
        local = render("{{ due_at | strftime('%H:%M') }}")
    time.tzset()
    assert local == "09:34"


DOUBLED = "{% set n = namespace(v=START) %}{% for _ in range(60) %}{% set n.v = NEXT %}{% endfor %}"
SHARED = DOUBLED.replace("START", "(1,)").replace("NEXT", "(n.v, n.v)")


@pytest.mark.parametrize(
    "source",
    [
        "{% for a in range(9999) %}{% for b in range(9999) %}{% endfor %}{% endfor %}",
        "{% set l = range(3000) | list %}{% for a in l %}{% for b in l if false %}{% endfor %}{% endfor %}",
        "{% set l = range(3000) | list %}{% for a in l %}{{ l | select('lt', 0) | join }}{% endfor %}",
        "{% set l = range(3000) | list %}{% for a in l %}{% if -1 in l %}{% endif %}{% endfor %}",
        "{% set l = range(3000) | list %}{% for a in l %}{% set b = l[1:] %}{% endfor %}",
        "{% macro m(n) %}{{ m(n - 1) ~ m(n - 1) if n }}{% endmacro %}{{ m(50) }}",
        "{% macro m() %}{{ m() }}{% endmacro %}{{ m() }}",
        "{% for a in [1] recursive %}{{ loop([1]) }}{% endfor %}",
        *(
            DOUBLED.replace("START", start).replace("NEXT", step)
            for start, step in [("'x'", "n.v ~ n.v"), ("[1]", "n.v + n.v"), ("3", "n.v * n.v")]
        ),
        *(SHARED + it for it in ["{{ n.v }}", "{{ {n.v: 1} }}", "{{ [n.v] | unique | list }}"]),
        *(
            "{{ " + it + " }}"
            for it in [
                "'x' * 10**9", "10**9 * [0]", "9 ** (9 ** 9)", "range(10**12) | sum",
                "'x' | center(10**9)", "'x'.ljust(10**9)", "'\t'.expandtabs(tabsize=10**9)",
                "'a\nb' | indent(10**9)", "'%999999999s' % 1", "'%*s' | format(10**9, 1)",
                "'%(a(b))999999999s' % {'a(b)': 1}",
                "'%.999999999f' % 1", "'{:{}}'.format(1, 10**9)", "[1] | tojson(10**9)",
                "[1] | batch(10**9, 0) | list", "[1] | slice(10**9) | list", "1 | round(-10**9)",
                "('x' * 99999) | replace('x', 'y' * 99999)", "range(9999) | join('y' * 99999)",
                "('x' * 99999).replace('', 'y' * 99999)", "('y' * 99999).join('x' * 99999)",
                "['x'] | map('center', 10**9) | list", "('<a>' * 9000) | striptags",
                "('x' * 30000) | wordwrap(1)",
            ]
        ),
    ],
)  # fmt: skip
def test_a_runaway_template_is_stopped_before_it_takes_much_memory(source, monkeypatch):
    monkeypatch.setattr("tarry.config.stream.rendering._BASE_STEPS", 50_000)
    tracemalloc.start()
    try:
        with pytest.raises(LimitError):
            render(source)
        assert tracemalloc.get_traced_memory()[1] < 30_000_000
    finally:
        tracemalloc.stop()


def test_rendering_stops_when_the_text_passes_its_limit():
    with pytest.raises(LimitError, match="larger than the limit of 2000000 bytes"):
        render("{% for _ in range(99) %}{{ 'x' * 1000000 }}{% endfor %}")


def test_a_large_batch_renders_in_slices_with_steps_to_spare():
    source = """{% for r in requests %}{{ r.topic | replace(' ', '_') }} {# -#}
{% for k, v in r.payload | items %}{{ k }}={{ v | tojson }}{{ ',' if not loop.last }}{% endfor %}
{{- ' ' ~ r.received_at | timestamp('ns') }} {{ loop.index }}/{{ requests | length }}
{% endfor %}"""
    payloads = ['{"t":21.5,"room":"hall","on":true}'] * 10_000
    slices = [*rendering(source, *payloads)]
    assert max(slices) < SLICE_STEPS + 200
    assert sum(slices) < 0.25 * Meter(len(command(*payloads))).limit


@pytest.mark.parametrize(
    ("lines", "said"),
    [
        ('template = """a\nb\n{% if %}\n"""', "template: line 3 of the template, line 6 of the file"),
        ('template.a.b = ["", "{{ count"]', "template: a.b[1]: line 1 of the template"),
        ('template = "{% if count %}\\n{{ 1 | uper }}{% endif %}"', "line 2 of the template"),
        ('headers.X-N = "{{ count"', "headers.X-N: line 1 of the template, line 4 of the file"),
        ('template = ""\nbody = "count"', "either template or body"),
        ('template = "{{ 1 | uper }}"', "there is no filter uper; did you mean upper?"),
        ('template = "{{ 1 is od }}"', "there is no test od; did you mean odd?"),
        ('template = "\\n{% for loop in [] %}{% endfor %}"', "line 2 of the template"),
        ("template = \"{% include 'x' %}\"", "cannot load another one"),
        ("template = \"{{ due_at | timestamp('m') }}\"", "must be 's', 'ms', 'us' or 'ns'"),
        ("template = \"{{ due_at | strftime('%H', 'Mars') }}\"", "does not know this time zone"),
        (f'template = "{{{{ {"(" * 999}1{")" * 999} }}}}"', "nested too deeply"),
        ("template.on = 2026-01-01", "on: JSON has no such value"),
        ("template = 7", "must be text, or a table"),
    ],
    ids=lambda it: it[:30],
)  # fmt: skip
def test_a_mistake_is_a_config_error(tmp_path, lines, said):
    (tmp_path / "tarry.toml").write_text(STREAM + lines)
    with pytest.raises(ConfigError) as raised:
        load(tmp_path / "tarry.toml", {})
    assert said in str(raised.value)


@pytest.mark.parametrize(
    ("line", "loaded"), [('headers.X-A = "b"', False), ('template = "{{ count }}"', True)]
)
def test_jinja_is_loaded_only_for_a_config_that_uses_it(tmp_path, line, loaded):
    (tmp_path / "tarry.toml").write_text(STREAM + line)
    code = (
        "import sys, pathlib, tarry.runtime.daemon; from tarry.config.load import load; "
        "load(pathlib.Path('tarry.toml')); print('jinja2' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert printed == f"{loaded}\n"
