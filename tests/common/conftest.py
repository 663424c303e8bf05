import pytest
from cases import CASES, CAUSAL


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


@pytest.fixture(params=CAUSAL)
def causal_case(request):
    return CASES[request.param]
