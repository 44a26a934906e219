from benchmarks import soak
from tests.support.brokers import Mosquitto
from tests.support.bulk import Drain, pour
from tests.support.programs import wait_for


def test_a_short_soak_loses_and_repeats_nothing(capsys):
    assert soak.main(["--requests", "1500", "--kills", "2"]) == 0
    report = capsys.readouterr().out
    assert "2 × kill" in report
    assert "growth: not judged" in report
    assert "requests lost: 0\nrequests in two command ids: 0\n" in report
    assert "other bytes: 0\n" in report
    assert "never done: 0\ncommands sent while their key had one in flight: 0\n" in report
    assert "waited too long: 0\nfailing keys that were not served in the end: 0\n" in report


def test_the_access_rules_of_the_soak_keep_messages_for_an_absent_client(tmp_path):
    received = []
    with Mosquitto(tmp_path, acl=soak.EVERYTHING) as broker:
        with Drain(broker.port, "out/#", print):
            pass
        broker.restart()
        pour(broker.port, [("out/a", b"kept")])
        with Drain(broker.port, "out/#", lambda _topic, payload: received.append(payload)):
            wait_for(lambda: received)
    assert received == [b"kept"]
