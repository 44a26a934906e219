"""Loading the python model from a config."""

import queue
import re
import sys
from pathlib import Path

import pytest

from tarry.config.load import load
from tarry.config.stream.read import stored_stream
from tarry.core.costs.submodular import counterexample
from tarry.errors import ConfigError
from tests.support.cases import run
from tests.support.daemon import tarry

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "config" / "volume-discount.toml"
FLAT = "def make(price=1):\n    return lambda counts: price\n"


def stream(folder, factory="costs:make", options="", **modules):
    for name, code in modules.items():
        file = folder / f"{name.replace('__', '/', 1)}.py"
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(code)
    (folder / "tarry.toml").write_text(
        '[streams.s]\nsubscribe = "in/#"\npublish = "out"\nmax_wait = "off"\n'
        f'[streams.s.cost]\nmodel = "python"\nfactory = "{factory}"\noptions = {{ {options} }}\n'
    )
    return load(folder / "tarry.toml").streams["s"]


def seconds(stream):
    return stream.cost.footprint("a").cost / 10**6


def test_the_example_gives_a_volume_discount_and_passes_the_check():
    model = load(EXAMPLE).streams["restock"].cost
    [batch] = run(model, [(0, "bolts")] * 4 + [(0, "nuts")])
    assert batch.service == {"order": {"bolts": 4, "nuts": 1}}
    assert batch.service_cost == 5_000_000 + 4 * 640_000 + 500_000
    assert counterexample(model, []) is None


def test_the_manuals_example_passes_the_check_and_its_spoilt_copy_does_not(tmp_path):
    page = (ROOT / "docs/4-reference/library.md").read_text(encoding="utf-8")
    page = page.partition("\n## Your own cost function\n")[2]
    code, config, sound, spoilt = re.findall(r"```\w+\n(.*?)```", page, re.DOTALL)
    (tmp_path / "labels.py").write_text(code)
    for power, session, status in (("0.5", sound, 0), ("2", spoilt, 78)):
        (tmp_path / "tarry.toml").write_text(config.replace("0.5", power))
        command, _, output = session.partition("\n")
        result = tarry(*command.split()[2:], cwd=tmp_path)
        printed = re.sub(r'(?m)(?<=\{"id":).*(?=}$)', "…", result.stdout + result.stderr)
        assert (result.returncode, printed) == (status, output)


def test_each_folder_has_its_own_module(tmp_path):
    one = stream(tmp_path / "one", costs=FLAT)
    two = stream(tmp_path / "two", costs=FLAT.replace("=1", "=2"))
    assert (seconds(one), seconds(two)) == (1, 2)
    with pytest.raises(ConfigError, match="there is no module costs"):
        stream(tmp_path)


def test_the_folder_comes_first_and_replaces_nothing(tmp_path):
    path = list(sys.path)
    assert seconds(stream(tmp_path, "queue:make", queue=FLAT)) == 1
    assert (sys.modules["queue"], sys.path) == (queue, path)


def test_an_installed_module_is_found(tmp_path, monkeypatch):
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "installed_costs.py").write_text(FLAT)
    monkeypatch.syspath_prepend(tmp_path / "site")
    assert seconds(stream(tmp_path, "installed_costs:make", "price = 3")) == 3


def test_a_module_may_be_in_a_package_and_import_its_neighbours(tmp_path):
    modules = {"shop__costs": "from neighbour import make", "neighbour": FLAT}
    assert seconds(stream(tmp_path, "shop.costs:make", **modules)) == 1


def test_the_journals_copy_loads_though_the_factory_changed_its_options(tmp_path):
    code = "def make(prices):\n    price = prices.pop()\n    return lambda counts: price\n"
    first = stream(tmp_path, options="prices = [4]", costs=code)
    assert seconds(stored_stream("s", first.definition, tmp_path)) == 4


def test_samples_come_from_the_function_or_else_from_the_options(tmp_path):
    code = (
        "class Own:\n    samples = ['x']\n    def __call__(self, counts): return 1\n"
        "def make(prices): return len\n"
    )
    assert stream(tmp_path, "costs:Own", costs=code).cost.samples == ["x"]
    assert stream(tmp_path, options="prices = { y = 1 }").cost.samples == ["y"]


@pytest.mark.parametrize(
    ("factory", "options", "code", "words"),
    [
        ("costs", "", FLAT, 'factory: must be like "my_costs:make"'),
        ("../costs:make", "", FLAT, "factory: must be like"),
        ("absent.costs:make", "", FLAT, "factory: there is no module absent.costs; create"),
        ("costs:other", "", FLAT, "factory: the module costs has no function or class other"),
        ("costs:make", "", "import absent", "importing costs raised ModuleNotFoundError"),
        ("costs:make", "", "def make(:", r"SyntaxError: .*costs.py, line 1"),
        ("costs:make", "", "raise SystemExit(3)", "importing costs raised SystemExit: 3"),
        ("costs:make", "", "def make(): 1 / 0", "factory: make raised ZeroDivisionError"),
        ("costs:make", "", "def make(): return 3", "must return the cost function, not 3"),
        ("costs:make", "prise = 1", FLAT, "options: .*'prise'; make takes price"),
        ("costs:make", "price = 2026-01-01", FLAT, "options.price: an option cannot be a date"),
        ("costs:make", "price = [nan]", FLAT, "options.price: an option cannot be"),
    ],
)
def test_a_mistake_names_the_file_and_the_key(tmp_path, factory, options, code, words):
    with pytest.raises(ConfigError, match=rf"tarry.toml: streams.s.cost.*{words}"):
        stream(tmp_path, factory, options, costs=code)
