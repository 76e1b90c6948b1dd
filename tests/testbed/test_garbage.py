import gc

import pytest

from testbed.garbage import YOUNG_OBJECTS, rare_collections


@pytest.mark.parametrize(("own", "meanwhile"), [(700, YOUNG_OBJECTS), (0, 0), (90_000, 90_000)])
def test_a_programs_own_threshold_is_never_lowered_and_comes_back_after_an_error(own, meanwhile, request):
    usual = gc.get_threshold()
    request.addfinalizer(lambda: gc.set_threshold(*usual))
    gc.set_threshold(own)
    with pytest.raises(KeyError), rare_collections():
        assert gc.get_threshold() == (meanwhile, *usual[1:])
        raise KeyError
    assert gc.get_threshold() == (own, *usual[1:])
