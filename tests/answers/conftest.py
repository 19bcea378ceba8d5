from collections.abc import Iterator

import pytest

from openrlhf_dcrl.answers import Judge


@pytest.fixture(scope="package")
def judge() -> Iterator[Judge]:
    """The deadline is long so that a busy machine changes no verdict."""
    with Judge(deadline_seconds=60) as shared:
        yield shared
