"""An authority made by hand is trusted on every Python, and certificates are still verified."""

import ssl
import subprocess

import pytest

from tarry.config.settings import Address
from tests.support.brokers import Mosquitto
from tests.support.links import echo, failure, reach
from tests.support.programs import require


@pytest.fixture
def anyio_backend():
    return "asyncio"


def make_by_hand(folder):
    """An authority with no keyUsage, and a certificate from it for 127.0.0.1."""
    key = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes"
    (folder / "names").write_text("subjectAltName=IP:127.0.0.1")
    for command in (
        f"req -x509 -extensions v3_ca {key} -subj /CN=home -keyout ca.key -out ca.crt",
        f"req {key} -subj /CN=broker -keyout server.key -out server.csr",
        "x509 -req -in server.csr -CA ca.crt -CAkey ca.key -CAcreateserial -extfile names "
        "-out server.crt",
    ):
        words = [require("openssl"), *command.split()]
        subprocess.run(words, cwd=folder, check=True, capture_output=True)
    return (folder / "server.key").read_text() + (folder / "server.crt").read_text()


@pytest.mark.anyio
async def test_an_authority_without_key_usage_works_where_python_is_strict(tmp_path, monkeypatch):
    def strict(usual=ssl.create_default_context, **options):
        context = usual(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT  # as from Python 3.13
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)
    broker = Mosquitto(tmp_path, tls=True)
    (broker.folder / "server.pem").write_text(make_by_hand(tmp_path))
    with broker:
        await echo(reach(broker, ca_file=tmp_path / "ca.crt"))
        assert "untrusted certificate" in await failure(reach(broker))
        misnamed = Address("localhost", broker.port)
        assert "mismatch" in await failure(
            reach(broker, ca_file=tmp_path / "ca.crt", address=misnamed)
        )
