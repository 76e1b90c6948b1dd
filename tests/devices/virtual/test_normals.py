from random import Random

from devices.virtual.normals import Normals


def test_a_seed_gives_the_standard_librarys_numbers():
    ours, theirs = Normals("7/world"), Random("7/world")
    assert ours.uniform(-1, 1) == theirs.uniform(-1, 1)
    assert [ours.gauss(n, 0.3) for n in range(1000)] == [theirs.gauss(n, 0.3) for n in range(1000)]
