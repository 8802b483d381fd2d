import numpy as np
import pytest

from nphformula.data.subjects import Subjects, distinct_subjects


@pytest.mark.parametrize(
    ("values", "numbers"),
    [([3.0, 1.0, 2.0], [0, 1, 2]), ([3.0, 1.0, 3.0], [0, 1, 0]), ([0.0, -0.0, 2.0], [0, 0, 1])],
)
def test_equal_subjects_share_one_curve(values, numbers):
    z = np.array(values)[:, None]
    (distinct,), (which,) = distinct_subjects(
        [[Subjects.fixed(z, np.zeros(3), np.zeros(3, int))]], 0
    )
    assert list(which) == numbers
    assert len(distinct) == len(set(numbers))
    assert (distinct.z[which] == z).all()
