"""Python's and NumPy's global generators, as one instance of a plug-in finds them."""

import random
import threading
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

_turn = threading.RLock()  # a Dask worker may run several plans at once


class OwnGenerators:
    """Each instance has its own, so that a replay, which runs only some and in another order, is exact."""

    def __init__(self, seed: int) -> None:
        import numpy.random  # which the watchdog does without

        self._module: Any = numpy.random
        self._numpy = numpy.random.MT19937(seed)
        self._python = random.Random(f"global/{seed}").getstate()

    def during(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call it with these in place of the process's, which are then as they were."""
        numpy = self._module
        with _turn:
            python, bits, state = random.getstate(), numpy.get_bit_generator(), numpy.get_state(legacy=False)
            if bits is self._numpy:
                return function(*arguments)
            try:
                random.setstate(self._python)
                numpy.set_bit_generator(self._numpy)  # far quicker than `set_state`
                return function(*arguments)
            finally:
                self._python = random.getstate()
                random.setstate(python)
                numpy.set_bit_generator(bits)
                if state["has_gauss"]:  # the spare one of a pair, which the exchange drops
                    numpy.set_state(state)
