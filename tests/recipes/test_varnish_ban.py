"""config/varnish-ban.toml and its VCL, with a real Varnish."""

import http.client
import signal
from contextlib import closing
from typing import NamedTuple

import pytest

from deploy.cluster.servers import Server
from tests.support.clients import Client
from tests.support.daemon import Daemon
from tests.support.programs import free_port, require, wait_for
from tests.support.recipes import FOLDER, recipe
from tests.support.web import WebServer

# A changed path, the URLs that it must ban, and similar ones that it must not.
AWKWARD = [
    ("/a.b", ["/a.b", "/a%2Eb"], ["/aXb"]),
    ("/c++", ["/c++", "/c%2B%2B", "/c%2b%2b/faq"], ["/c", "/cc"]),
    ("/.*", ["/.*"], ["/anything"]),
    ("/x|y", ["/x|y", "/x%7Cy"], ["/x", "/y"]),
    ("/(draft", ["/(draft"], ["/draft"]),
    ('/a" && obj.status != 0', ["/a%22%20&&%20obj.status%20!=%200"], ["/a"]),
    ("/two words", ["/two%20words"], ["/two", "/words"]),
    ("/новости", ["/%D0%BD%D0%BE%D0%B2%D0%BE%D1%81%D1%82%D0%B8"], ["/%D0%BD"]),
    ("/line\r\nX-Ban-Paths: ", ["/line%0D%0AX-Ban-Paths:%20"], ["/line"]),
    ("/\\w", ["/\\w"], ["/w"]),
    ("/2024", ["/2024/"], ["/20245"]),
]


class Site(NamedTuple):
    port: int
    origin: WebServer
    daemon: Daemon

    def fetched(self, urls):
        """Get each URL through Varnish, and return those that were not in its cache."""
        before = len(self.origin.calls)
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, 30)) as connection:
            for url in urls:
                connection.request("GET", url)
                with connection.getresponse() as response:
                    assert (response.status, response.read()) == (200, b"")
        return [it.target for it in self.origin.calls[before:]]

    def change(self, paths):
        """Report the paths, wait for their bans, and return how many there were."""
        metric = self.daemon.metric
        accepted = metric("tarry_requests_total", outcome="accepted")
        before = metric("tarry_batches_total")
        with Client(self.daemon.port) as client:
            client.publish_many(("pages/changed", {"path": it}) for it in paths)
            self.daemon.accepted(accepted + len(paths))
            client.publish("tarry/tarry/control", {"op": "flush"})
        wait_for(lambda: not self.daemon.status()["streams"]["ban"]["pending"])
        batches = metric("tarry_batches_total")
        wait_for(lambda: metric("tarry_deliveries_total") >= batches)
        assert metric("tarry_deliveries_total", outcome="done") == batches, self.daemon.log
        return batches - before


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("varnish"), free_port()
    with WebServer(lambda call: (200, {"Cache-Control": "max-age=3600"}, b"")) as origin:
        vcl = folder / "default.vcl"
        vcl.write_text(f"""vcl 4.1;
            backend origin {{ .host = "127.0.0.1"; .port = "{origin.server_port}"; }}
            include "{FOLDER / "varnish-ban.vcl"}";
        """)
        command = [require("varnishd"), "-F", "-j", "none", "-T", "none", "-f", vcl]
        command += ["-a", f"127.0.0.1:{port}", "-n", folder / "state", "-s", "malloc,16m"]
        address = "http://localhost:6081", f"http://127.0.0.1:{port}"
        config = recipe("varnish-ban", address, ('"1s"', '"1h"'), ('"30s"', '"1h"'))
        varnish = Server(folder / "varnishd.log", command).start()
        try:
            with Daemon(folder, config) as daemon:
                site = Site(port, origin, daemon)
                varnish.until(lambda: site.fetched(["/"]))
                yield site
        finally:
            varnish.stop(signal.SIGTERM)


def test_one_ban_covers_each_changed_subtree(site):
    banned = ["/shop", "/shop/", "/shop?page=2", "/shop/cart", "/shop/other", "/blog/1/comments"]
    kept = ["/", "/shopping", "/Shop", "/blog", "/blog/10", "/de/shop"]
    site.fetched(banned + kept)
    assert site.change(["/shop/cart", "/shop/", "blog/1", "/shop/cart/7", "/blog/1"]) == 1
    assert site.fetched(banned + kept) == banned


def test_a_page_name_is_never_a_pattern(site):
    banned = [url for _, urls, _ in AWKWARD for url in urls]
    kept = [url for _, _, urls in AWKWARD for url in urls]
    site.fetched(banned + kept)
    assert site.change([path for path, _, _ in AWKWARD]) == 1
    assert site.fetched(banned + kept) == banned


@pytest.mark.parametrize("name", ["+", ".", "a"])
def test_a_large_change_stays_within_the_limits_of_varnish(site, name):
    paths = [f"/{name * 100}{number}" for number in range(40)] + [f"/{name * 1_150}"]
    site.fetched([*paths, "/kept"])
    assert site.change(paths) > 1
    assert site.fetched([*paths, "/kept"]) == paths


def test_the_top_of_the_tree_bans_everything(site):
    urls = ["/", "/a/b", "/?q"]
    site.fetched(urls)
    site.change(["/a", "/"])
    assert site.fetched(urls) == urls
