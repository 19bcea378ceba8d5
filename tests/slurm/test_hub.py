"""Finding a model when the hub answers, stays silent or is forbidden. The hub's client is the real one."""

import subprocess
import sys

import huggingface_hub
import pytest
from huggingface_hub import constants

from openrlhf_dcrl.config import hub
from openrlhf_dcrl.config.derived.sources import locate_model
from openrlhf_dcrl.errors import InputError
from tests.slurm.conftest import HUB_PROGRAM


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hub")
    for name in ("fetched", "other"):
        (folder / "models" / "lab" / name).mkdir(parents=True)
        (folder / "models" / "lab" / name / "config.json").write_text("{}")
    with subprocess.Popen([sys.executable, HUB_PROGRAM, "127.0.0.1", folder], stdout=subprocess.PIPE) as process:
        yield process.stdout.readline().decode().strip(), folder / "requests.log"
        process.kill()


@pytest.fixture
def fetched(server, monkeypatch, tmp_path):
    """The folder of a model that is in the cache."""
    files = constants.HUGGINGFACE_CO_URL_TEMPLATE.replace(constants.ENDPOINT, server[0])
    monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", files)
    monkeypatch.setattr(constants, "ENDPOINT", server[0])
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_IMPLICIT_TOKEN", True)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    huggingface_hub.close_session()
    yield locate_model("lab/fetched", weights=False)
    huggingface_hub.close_session()


@pytest.mark.parametrize(
    ("route", "cause"),
    [("silent", "no answer within 0.5 s"), ("refusing", "firewall answered 403"), ("proxy", "the proxy refused: 403")],
)
def test_without_the_hub_the_cache_serves_and_the_name_is_not_blamed(server, fetched, monkeypatch, route, cause):
    monkeypatch.setattr(constants, "ENDPOINT", f"{server[0]}/{route}")
    if route == "silent":
        monkeypatch.setattr(hub, "ANSWER_SECONDS", 0.5)
    if route == "proxy":
        monkeypatch.setattr(constants, "ENDPOINT", server[0].replace("http:", "https:"))
        monkeypatch.setenv("https_proxy", server[0])
        monkeypatch.setenv("no_proxy", "")
        huggingface_hub.close_session()
    assert locate_model("lab/fetched", weights=False) == fetched
    with pytest.raises(InputError, match=cause) as refusal:
        locate_model("lab/other", weights=False)
    assert "Check the name" not in str(refusal.value)
    assert not constants.HF_HUB_OFFLINE


def test_a_name_that_the_hub_does_not_know_is_blamed(fetched):
    with pytest.raises(InputError, match="Check the name"):
        locate_model("lab/mistyped", weights=False)


def test_a_job_asks_the_hub_only_for_what_its_cache_lacks(server, fetched, monkeypatch):
    monkeypatch.setenv(hub.FETCHED_VARIABLE, "1")
    requests = server[1].read_text()
    assert locate_model("lab/fetched", weights=False) == fetched
    assert server[1].read_text() == requests
    assert (locate_model("lab/other", weights=False) / "config.json").is_file()
