"""The Compose file agrees with the files that it mounts. .ci/image builds and runs the image."""

import re
from pathlib import Path

import yaml

from tarry.config.load import load

ROOT = Path(__file__).parents[2]
FOLDER = ROOT / "deploy" / "container"
COMPOSE = yaml.safe_load((FOLDER / "compose.yaml").read_text())
SERVICES = COMPOSE["services"]
DOCKERFILE = (ROOT / "Dockerfile").read_text().replace("\\\n", " ")


def instruction(name):
    return re.findall(rf"^{name} (.*)", DOCKERFILE, re.M)


def mounts(service):
    return [volume.split(":")[:2] for volume in SERVICES[service]["volumes"]]


def outside(service, path):
    """The file of the checkout that the service sees at `path`."""
    [found] = (
        FOLDER / source / Path(path).relative_to(target)
        for source, target in mounts(service)
        if Path(path).is_relative_to(target)
    )
    assert found.exists()
    return found


def broker_settings(file):
    return dict(re.findall(r"^(\w+) (.*)", file.read_text(), re.M))


def test_every_mount_exists_and_every_port_is_on_loopback():
    for name, service in SERVICES.items():
        for source, _ in mounts(name):
            assert source in COMPOSE["volumes"] or (source[0] == "." and (FOLDER / source).exists())
        assert all(port.startswith("127.0.0.1:") for port in service["ports"])
    assert (FOLDER / SERVICES["tarry"]["build"] / "Dockerfile").samefile(ROOT / "Dockerfile")


def test_the_services_find_each_other_and_their_files():
    tarry, grafana = SERVICES["tarry"], SERVICES["grafana"]["environment"]
    image = dict(pair.split("=") for pair in instruction("ENV")[0].split())
    settings = load(outside("tarry", tarry["command"][-1]), image | tarry["environment"])
    broker = broker_settings(FOLDER / "mosquitto.conf")
    assert settings.mqtt.address == ("mosquitto", int(broker["listener"]))
    assert ["tarry", str(settings.state.dir)] in mounts("tarry")
    assert ["mosquitto", broker["persistence_location"].rstrip("/")] in mounts("mosquitto")

    prometheus = yaml.safe_load(outside("prometheus", "/etc/prometheus/prometheus.yml").read_text())
    usual = (ROOT / "deploy/prometheus/prometheus.yml").read_text()
    assert settings.http.host == "0.0.0.0"
    target = f"tarry:{settings.http.port}"
    assert prometheus == yaml.safe_load(usual.replace("127.0.0.1:9883", target))
    assert outside("prometheus", f"/etc/prometheus/{prometheus['rule_files'][0]}").is_file()

    def provisioned(kind):
        file = outside("grafana", f"/etc/grafana/provisioning/{kind}/tarry.yml")
        return yaml.safe_load(file.read_text())

    [source] = provisioned("datasources")["datasources"]
    assert grafana[source["url"].removeprefix("$")] == "http://prometheus:9090"
    [provider] = provisioned("dashboards")["providers"]
    home = outside("grafana", grafana["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"])
    assert home.parent == outside("grafana", provider["options"]["path"])


def test_the_broker_is_tuned_like_the_shipped_one():
    ours = broker_settings(FOLDER / "mosquitto.conf")
    shipped = broker_settings(ROOT / "deploy/mosquitto/mosquitto.conf")
    differing = {name for name, _ in ours.items() ^ shipped.items()}
    local = {"listener", "persistence_location", "allow_anonymous", "password_file", "acl_file"}
    assert differing == local
