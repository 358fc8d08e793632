import pytest
from hypothesis import settings

settings.register_profile(
    "gaussbp", derandomize=True, database=None, deadline=None, max_examples=40
)
settings.load_profile("gaussbp")


@pytest.fixture(params=["reference", "compiled"])
def engine(request):
    return request.param
