"""The command as a process of its own: killed, out of space, and shown in a browser."""

import contextlib
import json
import re
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas
import pytest

from tests.live import plant
from tests.live.plant import append, assert_one_pass, lines_of, readings, until, watching
from tests.live.servers import MOSQUITTO, Broker, Mosquitto
from tests.live.test_devices import connected, message, of_broker, publish
from tests.report.test_in_a_browser import BROWSER, Page, server  # noqa: F401

pytestmark = pytest.mark.slow
TABLE = readings(400)
KINDS = ["file", "amqtt", pytest.param("mosquitto", marks=pytest.mark.skipif(not MOSQUITTO, reason="needs Mosquitto"))]


@contextlib.contextmanager
def started(folder, data):
    (folder / "out" / "result.json").unlink(missing_ok=True)
    words = plant.words_for(folder, data, "--poll=0.02", "--refresh=1000", "--no-report")
    with subprocess.Popen(
        [sys.executable, "-m", "bioreactor_jax", *words], stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def reached(folder, hours):
    until(
        lambda: (folder / "out" / "result.json").exists() and (plant.status(folder)["final_time"] or 0) >= hours,
        seconds=60,
    )


def feeder(folder, kind, broker):
    """The experiment, and a function that sends rows to it."""
    if kind == "file":
        append(folder / "log.csv", lines_of(TABLE)[0])
        return "log.csv", lambda rows: append(folder / "log.csv", *lines_of(rows)[1:]), TABLE
    of_broker(folder, broker)
    with watching(folder, "run.toml") as session:  # From now on, the broker keeps its messages.
        connected(session)
    return "run.toml", lambda rows: publish(broker, rows), TABLE.drop(columns="F")


@pytest.mark.parametrize("kind", KINDS)
def test_a_kill_at_any_moment_loses_nothing(tmp_path, kind):
    with (Mosquitto if kind == "mosquitto" else Broker)(tmp_path) as broker:
        data, send, table = feeder(tmp_path, kind, broker)
        for first in range(0, 400, 80):
            with started(tmp_path, data) as process:
                send(TABLE[first : first + 5])
                reached(tmp_path, TABLE.time[first])
                for row in range(first + 5, first + 80):
                    send(TABLE[row : row + 1])
                    time.sleep(0.005)
                    if row == first + 30 + first // 10:
                        time.sleep(0.1 * (kind == "amqtt"))  # It would lose what is still in the socket.
                        process.send_signal(signal.SIGKILL)
                        time.sleep(0.5 * (kind == "amqtt"))
                assert process.wait() == -signal.SIGKILL
        with started(tmp_path, data) as process:
            reached(tmp_path, 6)
            until(lambda: pandas.read_csv(tmp_path / "out" / "received.csv").S.count() == 400)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 0
    assert pandas.read_csv(tmp_path / "out" / "received.csv").X.count() == 400
    assert_one_pass(tmp_path, table)


@pytest.mark.parametrize("kind", KINDS)
def test_a_full_disk_loses_nothing(tmp_path, kind):
    with (Mosquitto if kind == "mosquitto" else Broker)(tmp_path) as broker:
        data, send, table = feeder(tmp_path, kind, broker)
        for first in (0, 200):  # Space comes back: first while it runs, and then after a kill.
            with started(tmp_path, data) as process:
                send(TABLE[first : first + 20])
                reached(tmp_path, TABLE.time[first + 19])
                size = (tmp_path / "out" / "received.csv").stat().st_size + 100
                resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
                send(TABLE[first + 20 : first + 200])
                alarms = map(json.loads, process.stdout)
                assert "too large" in next(own for own in alarms if "received.csv" in own["message"])["message"]
                assert (tmp_path / "out" / "received.csv").read_text().endswith("\n")
                if not first or kind == "amqtt":
                    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
                    reached(tmp_path, TABLE.time[first + 199])
        with started(tmp_path, data) as process:
            reached(tmp_path, 6)
            until(lambda: pandas.read_csv(tmp_path / "out" / "received.csv").S.count() == 400)
            process.terminate()
            assert process.wait(60) == 0
    assert_one_pass(tmp_path, table)


def test_it_listens_on_no_port_and_connects_only_to_its_broker(tmp_path):
    with Broker(tmp_path) as broker:
        data, send, _ = feeder(tmp_path, "mqtt", broker)
        with started(tmp_path, data) as process:
            send(TABLE[:3])
            reached(tmp_path, TABLE.time[2])
            own = {re.sub(r"\D", "", str(path.readlink())) for path in Path(f"/proc/{process.pid}/fd").iterdir()}
            tables = (Path("/proc/net", name) for name in ("tcp", "tcp6", "udp", "udp6"))
            rows = [line.split() for path in tables if path.exists() for line in path.read_text().splitlines()[1:]]
    assert [row[2] for row in rows if row[9] in own] == [f"0100007F:{broker.port:04X}"]


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium")
def test_the_page_in_a_browser(tmp_path, server):  # noqa: F811
    address = f"http://127.0.0.1:{server.server_port}"
    hostile, path = (
        f'"></title><img src={address}/a><script src={address}/b></script>{{{{7*7}}}}',
        tmp_path / "out" / "report.html",
    )
    with Broker(tmp_path) as broker:
        of_broker(tmp_path, broker, "stale_after = 1e12")
        with watching(tmp_path, "run.toml", "--watch=low=S < 1", "--refresh=5") as session:
            connected(session)
            broker.publish("r/od", f"={hostile}")
            broker.publish("r/od", message(0.1, od=hostile))
            publish(broker, TABLE[::20])
            until(lambda: session.watcher.alarms.time == pytest.approx(TABLE.time[380]), session)
            session.round()
    page = Page(path, server)
    assert hostile in page.text and not page.requests and all(own.startswith("data:") for own in page.addresses)
    assert "abandoned" in page.hidden and "Conditions" in page.text

    path.write_text(re.sub(r'data-after="[\d.]+"', f'data-after="{time.time() - 1}"', path.read_text()))
    assert "abandoned" not in Page(path, server).hidden
    assert '<meta http-equiv="refresh" content="5">' in path.read_text()
