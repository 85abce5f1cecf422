import pytest

from discovering import Dns


@pytest.fixture
def dns(lab):
    return lab.own(Dns(lab))
