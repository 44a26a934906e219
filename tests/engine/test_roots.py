"""`service.roots` in a tree's commands."""

from tests.support.daemon import stream
from tests.support.engine import Script


def test_cancelling_a_root_makes_roots_of_the_targets_below_it():
    pages = [f"shop/{'long-name-' * 5}{number}" for number in range(5)]
    script = Script(stream("s", 'fields.id = "id"'))
    for location in ["shop", *pages]:
        script.send(0, f"in/s/eu/{location}", {"id": location})
    script.order(0, op="cancel", stream="s", id="shop")
    [command] = script.finish().commands
    assert command["service"]["targets"] == command["service"]["roots"] == pages


def test_roots_count_against_max_bytes():
    pages = [f'{number:03}{"é" * 50}"\\' for number in range(100)]
    script = Script(stream("s", 'keep = "none"', "max_bytes = 4096"))
    for page in pages:
        script.send(0, f"in/s/eu/{page}")
    assert 3_500 < max(len(it.payload) for it in script.finish().sent) <= 4_096
    assert [root for it in script.commands for root in it["service"]["roots"]] == pages
