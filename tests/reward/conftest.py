from collections.abc import Iterator

import pytest

from openrlhf_dcrl.reward.client import TOKEN_VARIABLE
from openrlhf_dcrl.reward.worker import RewardWorker
from tests.reward.serving import running_server


@pytest.fixture(scope="package")
def url() -> Iterator[str]:
    with running_server() as address:
        yield address


@pytest.fixture(scope="package")
def worker() -> RewardWorker:
    return RewardWorker()


@pytest.fixture(autouse=True)
def no_token(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.delenv(TOKEN_VARIABLE, raising=False)
