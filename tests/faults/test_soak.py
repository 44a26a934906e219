from benchmarks import soak


def test_a_short_soak_loses_and_repeats_nothing(capsys):
    soak.main(["--requests", "1500", "--kills", "2"])  # too short to judge growth by
    report = capsys.readouterr().out
    assert "2 × kill" in report
    assert "requests lost: 0\nrequests in two command ids: 0\n" in report
    assert "other bytes: 0\n" in report
    assert "never done: 0\ncommands sent while their key had one in flight: 0\n" in report
    assert "waited too long: 0\nfailing keys that were not served in the end: 0\n" in report
