import pytest

from experiments.dsmts.__main__ import attempts

QUICK = (19, 32)
ALL = (1, 2, 3, 5, 6, 8, 9, 10, 12, 13, 15, 16, 18, 19, 20, 22, 23, 25, 26, 28, 30, 32, 34, 36, 37, 39)


@pytest.mark.parametrize(
    "case", [case if case in QUICK else pytest.param(case, marks=pytest.mark.slow) for case in ALL]
)
def test_case(case, data, tmp_path):
    assert attempts(f"{case:05}", tmp_path)[-1] <= 1
