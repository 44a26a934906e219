"""The public names, and docs/4-reference/library.md."""

import doctest
import re
import subprocess
import sys
from pathlib import Path

import anyio

import tarry

PAGE = (Path(__file__).parents[2] / "docs/4-reference/library.md").read_text(encoding="utf-8")


def blocks(language):
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL))


def defined():
    names = {}
    exec(blocks("python"), names)
    return names


def test_the_examples_print_what_the_page_shows():
    examples = doctest.DocTestParser().get_doctest(blocks("pycon"), defined(), "library", None, 0)
    assert doctest.DocTestRunner().run(examples) == (0, PAGE.count(">>> "))


def test_the_example_loop_serves_at_the_deadline_with_no_further_message():
    send, inbox = anyio.create_memory_object_stream(1)
    served = []

    async def serve(batches):
        served.extend(batches)
        if batches:
            send.close()

    with send, inbox:
        send.send_nowait(("ann", "liked"))
        anyio.run(defined()["batch"], inbox, tarry.Batcher(tarry.Fixed(setup=2_000)), serve)
    assert [(it.reason, it.wait, it.items) for it in served] == [("deadline", 2_000, ["liked"])]


def test_the_page_tells_of_every_public_name():
    members = [name for name in [*dir(tarry.Batcher), *dir(tarry.Batch)] if name[0] != "_"]
    assert [name for name in tarry.__all__ + members if not re.search(rf"`{name}\b", PAGE)] == []


def test_importing_the_library_loads_the_core_and_no_network_or_database_code():
    code = "import sys; old = {*sys.modules}; import tarry; print(*{*sys.modules} - old)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    ours = {name for name in loaded if name.split(".")[0] not in sys.stdlib_module_names}
    assert "tarry.core.batcher" in ours
    assert {name for name in ours if not name.startswith("tarry.core")} == {"tarry"}
    assert not {"socket", "ssl", "http", "asyncio", "sqlite3", "tarry.core.costs.python"} & {
        *loaded
    }
