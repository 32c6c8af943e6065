import numpy as np
import pytest
from numpy.testing import assert_array_equal

from ipcsurv.survey._hadamard import hadamard_entries, hadamard_order


def test_every_small_order_is_hadamard_and_balanced():
    for order in {hadamard_order(minimum) for minimum in range(1, 260)}:
        matrix = hadamard_entries(order, np.arange(order), np.arange(order))
        assert_array_equal(np.abs(matrix), 1)
        assert_array_equal(matrix[0], 1)
        assert_array_equal(matrix @ matrix.T, order * np.eye(order))


def test_orders_waste_few_replicates():
    assert [hadamard_order(minimum) for minimum in range(4, 49, 4)] == list(range(4, 49, 4))
    assert all(0 <= hadamard_order(minimum) - minimum < 16 for minimum in range(1, 500))


@pytest.mark.parametrize("minimum", [30_001, 2**17])
def test_rows_of_a_large_matrix_are_orthogonal(minimum):
    order = hadamard_order(minimum)
    rows = np.array([0, 1, 2, order // 2, order // 2 + 1, order - 1])
    block = hadamard_entries(order, rows, np.arange(order))
    assert_array_equal(block @ block.T, order * np.eye(6))


def test_an_order_with_no_construction():
    with pytest.raises(ValueError, match="order 92"):
        hadamard_entries(92, np.arange(2), np.arange(2))
