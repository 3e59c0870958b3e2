import numpy as np

from pplsbo_ppl.numerics.compilation import Outgrowing


def test_code_is_dropped_only_when_the_rows_exceed_all_before():
    traced = []
    total = Outgrowing(lambda rows: traced.append(len(rows)) or rows.sum())
    for count in (2, 2, 3, 2, 3, 2, 1, 3):
        assert total.compiled_for(count)(np.ones(count)) == count
    assert traced == [2, 3, 2, 1]
