import pytest


@pytest.fixture(autouse=True)
def no_hub(monkeypatch: pytest.MonkeyPatch) -> None:
    def refuse(*args: object) -> None:
        pytest.fail(f"asked the hub for {args}")

    monkeypatch.setattr("openrlhf_dcrl.config.model_files._download", refuse)
    monkeypatch.setattr("openrlhf_dcrl.data.arrow.read_hub", refuse)
