"""The Mosquitto configuration that we ship, with TLS, passwords and access lists."""

import asyncio
import shutil
import subprocess
import sys

import aiomqtt
import pytest

from estimator_node.mqtt.address import parse_broker
from estimator_node.protocol.topics import topic
from orchestrator import CoSimulation, InputError, RunError, load_scenario, open_run
from tests.needs import ROOT, need_program
from tests.processes import Mosquitto, assert_refused, mmc_hil, started

ROLES = ("orchestrator", "node", "viewer")


def password(role):
    return f"sésame of the {role}"


def login(role):
    return {"MMC_HIL_USERNAME": role, "MMC_HIL_PASSWORD": password(role)}


@pytest.fixture
def host():
    return "127.0.0.1"


@pytest.fixture
async def secured(tmp_path, host):
    """Made and started as the manual says, whether by root or by another user."""
    folder = shutil.copytree(ROOT / "examples" / "mosquitto", tmp_path / "lab broker")
    need_program("openssl")
    script = ["sh", "make-certificates.sh", "broker.lab.example", host]
    subprocess.run(script, cwd=folder, check=True, capture_output=True)
    for role in ROLES:
        command = [need_program("mosquitto_passwd"), "-b", "passwords", role, password(role)]
        subprocess.run(command, cwd=folder, check=True)
    async with Mosquitto(folder, (folder / "mosquitto.conf").read_text(), host=host) as broker:
        broker.bare = f"mqtts://{host}:{broker.port}"
        broker.trusting = f"{broker.bare}?ca={folder}/ca.pem"
        broker.full = f"{broker.trusting}&cert={folder}/client.pem&key={folder}/client.key"
        yield broker


@pytest.mark.parametrize("host", ["127.0.0.2" if sys.platform == "linux" else "127.0.0.1"])
async def test_a_run_over_tls_to_an_ip_address_keeps_no_secret(secured, tmp_path):
    (tmp_path / "secret").write_text(password("orchestrator") + "\r\n", "utf-8-sig")
    by_file = {
        "MMC_HIL_USERNAME": "orchestrator",
        "MMC_HIL_PASSWORD_FILE": str(tmp_path / "secret"),
    }
    with started("node", "--broker", secured.full, env=login("node")) as node:
        assert "ready" in node.stdout.readline()
        aim = ("--broker", secured.full, "--node", "default", "--out", tmp_path / "run")
        done = mmc_hil("run", *aim, env=by_file)
        node.terminate()
        said = [*node.communicate(), done.stdout, done.stderr]
    assert done.returncode == 0, done.stderr
    assert open_run(tmp_path / "run").summary["broker"] == secured.bare
    stored = [path.read_bytes() for path in (tmp_path / "run").rglob("*") if path.is_file()]
    assert not any(b"same of the" in each for each in [*stored, *map(str.encode, said)])


@pytest.mark.parametrize(
    ("url", "given", "reason"),
    [
        ("full", "wrong", "refused the connection: Not authorized"),
        ("bare", password("node"), "certificate verify failed"),
        ("trusting", password("node"), "certificate"),
        ("url", password("node"), "mqtts://"),
    ],
)
async def test_a_refusal_is_reported_with_its_reason(
    secured, monkeypatch, tmp_path, url, given, reason
):
    monkeypatch.setenv("MMC_HIL_USERNAME", "node")
    monkeypatch.setenv("MMC_HIL_PASSWORD", given)
    patience_s = 60 if url == "full" else 4  # only a refused login is not tried again
    scenario = load_scenario("balanced", {"link.connect_timeout_s": patience_s})
    with pytest.raises(RunError, match=reason):
        async with CoSimulation(
            scenario, broker=getattr(secured, url), node="x", out=tmp_path / "r"
        ):
            pass


async def test_a_refused_node_gives_up(secured):
    done = mmc_hil("node", "--broker", secured.full, env=login("node") | {"MMC_HIL_PASSWORD": "no"})
    assert_refused(done, 1, "Not authorized")


async def test_each_role_reaches_only_its_own_channels(secured):
    channels = (
        "requests",
        "replies",
        "alarms",
        "summary",
        "waveforms",
        "status",
        "records",
        "node",
    )
    address, heard = parse_broker(secured.full), {role: set() for role in ROLES}
    clients = {
        role: aiomqtt.Client(
            address.host,
            address.port,
            username=role,
            password=password(role),
            tls_context=address.tls,
        )
        for role in ROLES
    }
    async with clients["orchestrator"], clients["node"], clients["viewer"]:
        for client in clients.values():
            await client.subscribe([(topic(channel), 1) for channel in channels])
        for role, client in clients.items():
            for channel in channels:
                await client.publish(topic(channel, "n", "status"), role, qos=1)
        for role, client in clients.items():
            await client.subscribe("nothing")  # its answer comes after all that was queued before
            await asyncio.sleep(0)
            while len(client.messages):
                message = await anext(client.messages)
                heard[role].add((message.payload.decode(), message.topic.value.split("/")[2]))
    assert heard == {
        "orchestrator": {("node", "replies")},
        "node": {("orchestrator", "requests")},
        "viewer": {("node", each) for each in ("alarms", "summary", "waveforms", "records", "node")}
        | {("orchestrator", "status")},
    }


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("mqtt://me:hunter2@127.0.0.1", "cannot hold credentials"),
        ("mqtt://127.0.0.1?password=hunter2", "cannot hold credentials"),
        ("mqtt://127.0.0.1?ca=ca.pem", "only mqtts:// takes options"),
        ("mqtts://127.0.0.1?ca=absent.pem", "ca=absent.pem: no such file"),
        (f"mqtts://127.0.0.1?ca={__file__}", "as PEM"),
        ("mqtt://127.0.0.1:99999", "out of range"),
        ("mqtt://", "expected mqtt://HOST:PORT"),
    ],
    ids=range(7),
)
def test_a_wrong_url_is_refused_and_no_password_is_repeated(url, message):
    with pytest.raises(InputError, match=message) as refusal:
        parse_broker(url)
    assert "hunter2" not in str(refusal.value)
