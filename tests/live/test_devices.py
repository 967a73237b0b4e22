"""Readings from a real server and a real broker give the estimates of one pass over a file."""

import datetime
import json
from pathlib import Path

import numpy as np
import pytest
from asyncua import ua

import bioreactor_jax as bj
from tests.live import plant
from tests.live.plant import assert_one_pass, readings, until, unused, watching
from tests.live.servers import HOST, NAMESPACE, PASSWORD, START, USER, Broker, Plant, certify, moment

TABLE = readings(12, 3.0)[["time", "X", "S"]]
LOGIN = f'username = "{USER}"\npassword_env = "PLANT_PASSWORD"\n'


def describe(folder, address, columns, more=""):
    (folder / "run.toml").write_text(f"start = {START.isoformat()}\n[[data]]\n{address}\ncolumns = {columns}\n{more}")


def of_broker(folder, broker, more="", scheme="mqtt"):
    (folder / "password").write_text(f"{PASSWORD}\n")
    more += f'\nusername = "{USER}"\npassword_file = "password"' * (scheme == "mqtt")
    columns = '{ X = { topic = "r/od", field = "od", scale = 0.5 }, S = { topic = "r/lab", field = "result.S" } }'
    describe(folder, f'mqtt = "{scheme}://{HOST}:{broker.port}"', columns, more)


def of_server(folder, server, more=""):
    columns = f'{{ X = "nsu={NAMESPACE};s=X", S = "nsu={NAMESPACE};s=S" }}'
    describe(folder, f'opcua = "opc.tcp://{HOST}:{server.port}"', columns, more)


def message(hours, **fields):
    return json.dumps({"timestamp": moment(hours).isoformat().replace("+00:00", "Z"), **fields})


def publish(broker, table, names="XS", retain=False):
    for row in table.itertuples():
        if "X" in names:
            broker.publish("r/od", message(row.time, od=2 * row.X), retain)
        if "S" in names:
            broker.publish("r/lab", message(row.time, result={"S": row.S}), retain)


def write(server, table):
    for row in table.itertuples():
        server.write("X", row.time, row.X)
        server.write("S", row.time, row.S)


def has(session, count):
    journal = session.watcher.journal
    until(lambda: journal.since(-np.inf).filter(["X", "S"]).count().sum() >= count, session)


def connected(session, wanted=True):
    [source] = session.watcher.sources
    until(lambda: not source.connecting and (source.problem is None) == wanted, session)
    return source.problem


@pytest.mark.long
def test_mqtt_through_all_that_can_go_wrong(tmp_path):
    with Broker(tmp_path) as broker:
        of_broker(tmp_path, broker)
        publish(broker, TABLE[:1], "X", retain=True)
        broker.publish("r/lab", '{"result": {"S": 99}}', retain=True)  # Of no known age.
        with watching(tmp_path, "run.toml") as session:
            connected(session)
            publish(broker, TABLE[:4], "X")  # The first is a duplicate.
            malformed = ["", "{oops", b"\xff\xfe\x00", "[" * 5000, "1" * 70_000, '{"od": 1, "timestamp": "noon"}']
            wrong = [(1.1, None), (1.1, "high"), (1.1, np.nan), (1e5, 1), (0.5, 7)]
            for payload in (*malformed, *(message(hours, od=value) for hours, value in wrong)):
                broker.publish("r/od", payload)
            publish(broker, TABLE[4:6])
            has(session, 8)
            publish(broker, TABLE[:4], "S")  # Late.
            has(session, 12)
            assert_one_pass(tmp_path, TABLE[:6])
            broker.call(broker.stop())
            assert (
                connected(session, False)
                and ("source", f"mqtt://{HOST}:{broker.port}") in session.watcher.alarms.active
            )
            broker.call(broker.start())
            connected(session)
            publish(broker, TABLE[6:9])
            has(session, 18)
        publish(broker, TABLE[8:])  # While nothing watches.
        with watching(tmp_path, "run.toml") as session:
            has(session, 24)
    assert_one_pass(tmp_path, TABLE)
    reasons = " ".join(unused(tmp_path).reason)
    assert len(unused(tmp_path)) == 12 and "kept no messages" in reasons
    assert all(
        part in reasons for part in ("may be old", "nor JSON", "64 KiB", "finite", "future", "came first", "ISO")
    )


@pytest.mark.slow
def test_opc_ua_through_all_that_can_go_wrong(tmp_path):
    with Plant(tmp_path) as server:
        of_server(tmp_path, server)
        write(server, TABLE[:2])  # Only the history has the first.
        with watching(tmp_path, "run.toml") as session:
            has(session, 4)
            server.write("X", 0.6, 9.0, ua.StatusCodes.UncertainLastUsableValue)
            server.write("S", 0.6, None, ua.StatusCodes.BadSensorFailure)
            until(lambda: session.watcher.staleness, session)
            assert "BadSensorFailure, for nsu=" in session.watcher.alarms.active["fault", "S"]
            server.write("X", 0.7, float("inf"))
            write(server, TABLE[[False] * 2 + [True] * 4 + [False] * 6][::-1])  # Late.
            write(server, TABLE[3:6])  # Again.
            has(session, 12)
            assert session.watcher.sensors["S"].state == "good"
            server.call(server.stop())
            assert "no connection" in connected(session, False)
            server.call(server.start())
            write(server, TABLE[6:9])
            has(session, 18)
        write(server, TABLE[9:])
        with watching(tmp_path, "run.toml") as session:
            has(session, 24)
    assert_one_pass(tmp_path, TABLE)
    assert {"the status is UncertainLastUsableValue", "it is not a finite number"} <= set(unused(tmp_path).reason)


@pytest.mark.parametrize("kind", ["opcua", pytest.param("mqtt", marks=pytest.mark.slow)])
@pytest.mark.long
def test_encryption_and_passwords(tmp_path, monkeypatch, capsys, caplog, kind):
    for name in ("server", "client"):
        certify(tmp_path, name)
    with (Plant if kind == "opcua" else Broker)(tmp_path, secure=True) as served:
        for trusted, password in (("client", PASSWORD), ("server", "wrong-horse-battery"), ("server", PASSWORD)):
            monkeypatch.setenv("PLANT_PASSWORD", password)
            if kind == "opcua":
                keys = (
                    f'certificate = "client.pem"\nprivate_key = "client_key.pem"\nserver_certificate = "{trusted}.pem"'
                )
                of_server(tmp_path, served, LOGIN + keys)
            else:
                of_broker(tmp_path, served, f'{LOGIN}ca_file = "{trusted}.pem"', "mqtts")
            with watching(tmp_path, "run.toml", "--refresh=1") as session:
                problem = connected(session, (trusted, password) == ("server", PASSWORD))
                if problem is None:
                    (write if kind == "opcua" else publish)(served, TABLE)
                    has(session, 24)
                session.watcher.look_ahead = lambda: None
                session.round()
                assert "wrong" not in password or "password" in problem or "BadUserAccessDenied" in problem
                written = "".join(path.read_text() for path in (tmp_path / "out").glob("[!.]*"))
                assert "horse" not in written + "".join(capsys.readouterr()) and "BEGIN" not in written
    assert_one_pass(tmp_path, TABLE)


def test_a_missing_password_is_named(tmp_path, monkeypatch):
    monkeypatch.delenv("PLANT_PASSWORD", raising=False)
    describe(tmp_path, f'mqtt = "mqtt://{HOST}:1"', '{ X = "od" }', LOGIN)
    with pytest.raises(bj.InputError, match="no variable of the name"), watching(tmp_path, "run.toml"):
        pass
    with pytest.raises(bj.InputError, match="only `bioreactor watch` reads from a device"):
        bj.load_experiment(tmp_path / "run.toml", plant.MODEL)


@pytest.mark.slow
def test_the_example_for_a_pioreactor(tmp_path, monkeypatch):
    example, topic = Path(__file__).parents[2] / "docs" / "pioreactor", "pioreactor/unit1/exp1/"
    model, text = bj.load_model(example / "model.toml"), (example / "run.toml").read_text()
    times = np.arange(1, 13) / 10
    densities = np.round(0.1 * np.exp(0.3 * times), 4)
    monkeypatch.setenv("PIOREACTOR_PASSWORD", PASSWORD)
    with Broker(tmp_path) as broker:
        (tmp_path / "run.toml").write_text(
            text.replace("leader.local:1883", f"{HOST}:{broker.port}").replace('"pioreactor"', f'"{USER}"')
        )
        assert datetime.datetime.fromisoformat(text.split("start = ")[1].split()[0]) == START
        doses = [
            (0.33, "add_media", 0.5),
            (0.331, "add_media", 0.25),
            (0.332, "add_media", -0.35),
            (0.34, "remove_waste", 2),
        ]
        for part in (slice(6), slice(6, None)):
            with watching(tmp_path, "run.toml", model=model) as session:
                connected(session)
                for hours, event, volume in doses:  # The second time they are duplicates.
                    broker.publish(topic + "dosing_events", message(hours, volume_change=volume, event=event))
                for hours, density in zip(times[part], densities[part], strict=True):
                    broker.publish(topic + "od_reading/od2", message(hours, od=density, angle="90", channel="2"))
                until(lambda last=times[part][-1]: session.watcher.alarms.time == pytest.approx(last), session)
    run = bj.Experiment(times, {"OD": densities}, events=[{"time": 0.33, "dose": {"volume": 0.4, "feed": "media"}}])
    with bj.errors.collected_warnings():
        right = bj.estimate(model, run, bj.filters.ukf())
    for name in ("X", "S", "V"):
        assert session.watcher.tracker.latest.mean[name][-1] == pytest.approx(float(right.mean[name][-1]), rel=1e-4)
