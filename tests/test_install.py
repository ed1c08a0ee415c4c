"""The wheel and the example plugin, installed outside the checkout."""

import json
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import numpy as np
import pytest

from tests.rig.processes import cli, wait_until
from vitalgate_hardware.simulator.story import RATE_HZ, enrolment_walk

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """An environment with the two wheels. It borrows this one's libraries, not its vitalgate."""
    folder = tmp_path_factory.mktemp("install")
    litter = shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__")
    source = shutil.copytree(ROOT, folder / "source", symlinks=True, ignore=litter)
    venv.create(folder / "env")
    python = folder / "env/bin/python"
    pip = [sys.executable, "-m", "pip", "--quiet"]
    offline = ["--no-deps", "--no-index"]
    projects = [source, source / "examples/tremor"]
    subprocess.run(
        [*pip, "wheel", *offline, "--no-build-isolation", "-w", folder, *projects], check=True
    )
    subprocess.run(
        [*pip, "--python", python, "install", *offline, *folder.glob("*.whl")], check=True
    )
    shutil.rmtree(source)
    (packages,) = (folder / "env/lib").glob("python*/site-packages")
    (packages / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    (folder / "env/bin/nats-server").symlink_to(Path(sysconfig.get_path("scripts")) / "nats-server")
    return str(python)


def test_the_installed_product_has_its_model_and_pages_and_finds_the_plugin(
    python, daemon, tmp_path
):
    def run(*words):
        return cli(*words, python=python, cwd=tmp_path).stdout

    where = [python, "-c", "import vitalgate_plugins as p; print(p.__file__)"]
    assert "/env/lib/" in subprocess.check_output(where, cwd=tmp_path, text=True)
    assert "tremor (vitalgate-tremor 0.1.0)\n  detector tremor: tremor" in run("plugins")

    run("init", "home")
    assert (tmp_path / "vitalgate.toml").read_text() == (ROOT / "config/home.toml").read_text()

    np.savez(tmp_path / "walk.npz", accel=enrolment_walk(), accel_rate_hz=RATE_HZ)
    assert cli("enroll", "Ann", "walk.npz", python=python, cwd=tmp_path).stderr == ""
    lines = [json.loads(line) for line in run("analyze", "walk.npz", "--json").splitlines()]
    assert min(line["value"] for line in lines if line["kind"] == "gait_match") > 0
    assert [line["t"] for line in lines if line["kind"] == "tremor"] == list(range(8, 41, 4))

    gateway = daemon(python=python).start()
    assert 'id="board"' in gateway.http("GET", "/")[1]
    folders = ("web", "features/driving", "features/incidents", "features/reports")
    for page in (p for each in folders for p in ROOT.glob(f"agent/vitalgate/{each}/static/*")):
        assert gateway.http("GET", f"/{page.name}") == (200, page.read_text())
    run("replay", "walk.npz", "--device", "d", "--speed", 50, "--mqtt-port", gateway.mqtt_port)
    wait_until(lambda: gateway.metric("readings_total", kind="tremor") >= 8, "live tremor readings")
