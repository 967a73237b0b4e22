"""A report whose names are markup, opened in headless Chromium. The markup points at a server of the test's own."""

import html.parser
import http.server
import shutil
import subprocess
import threading

import pytest

import bioreactor_jax as bj
from bioreactor_jax.cli import main
from bioreactor_jax.io.result_files import csv_text
from tests.models import monod

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(BROWSER is None, reason="needs Chromium")]


@pytest.fixture
def server():
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.requests.append(self.requestline)
            self.send_error(404)

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as own:
        own.requests = []
        threading.Thread(target=own.serve_forever, daemon=True).start()
        yield own
        own.shutdown()


class Page(html.parser.HTMLParser):
    """The document as the browser built it."""

    def __init__(self, path, server):
        super().__init__()
        self.tags, self.text, self.addresses, self.hidden = set(), "", [], []
        flags = ["--headless", "--no-sandbox", "--disable-background-networking", "--virtual-time-budget=2000"]
        # No name resolves, so that nothing can leave this machine.
        flags += ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        command = [BROWSER, *flags, f"--user-data-dir={path.parent / 'profile'}", "--dump-dom", path.as_uri()]
        server.requests.clear()
        self.feed(subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout)
        self.requests = list(server.requests)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.hidden += [dict(attributes).get("id")] * ("hidden" in dict(attributes))
        self.addresses += [value for key, value in attributes if key in ("src", "href") or key.startswith("on")]

    def handle_data(self, data):
        self.text += data


def test_hostile_names_are_text_and_fetch_nothing(tmp_path, server):
    def hostile(place):
        address = f"http://127.0.0.1:{server.server_port}/{place}"
        return f'"></title></pre><img src={address}><script src={address}></script>{{{{7*7}}}}'

    sensors = {hostile("sensor"): {"measures": "X", "sd": 0.1, "unit": hostile("unit")}}
    bj.save_model(monod(name=hostile("model"), sensors=sensors, noise={"size": 1e4}), tmp_path / "model.toml")
    (tmp_path / "run.csv").write_text(
        csv_text({"time": [1, 2], hostile("sensor"): [0.15, 0.2], hostile("column"): [1, 2]})
    )
    inputs = [str(tmp_path / name) for name in ("model.toml", "run.csv")]
    assert main(["estimate", *inputs, "--method", "ekf", "--out", str(tmp_path)]) == 0

    (tmp_path / "unescaped.html").write_text(hostile("control"))
    assert Page(tmp_path / "unescaped.html", server).requests

    page = Page(tmp_path / "report.html", server)
    assert page.requests == []
    assert "script" not in page.tags
    assert all(address.startswith("data:") for address in page.addresses)
    for place in ("model", "sensor", "column"):
        assert hostile(place) in page.text
