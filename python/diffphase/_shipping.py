"""Sends a planned solver to Dask workers so that each worker plans it once."""

import os
import pickle
import threading
from collections import OrderedDict
from typing import Any

_SOLVERS_KEPT = 4
_planned: OrderedDict[str, Any] = OrderedDict()
_planning = threading.Lock()


class Shipment:
    """A solver that travels as bytes, and is unpickled (so planned) only where it is used."""

    def __init__(self, solver: Any, token: str = "", pickled: bytes = b"") -> None:
        self._solver = solver
        self._pickled = pickled
        self.token = token or os.urandom(16).hex()

    def unpack(self) -> Any:
        """The solver: the original in the sender's process, one shared copy in any other."""
        if self._solver is not None:
            return self._solver
        with _planning:
            if self.token not in _planned:
                _planned[self.token] = pickle.loads(self._pickled)
            _planned.move_to_end(self.token)
            if len(_planned) > _SOLVERS_KEPT:
                _planned.popitem(last=False)
            return _planned[self.token]

    def __dask_tokenize__(self) -> str:
        return self.token

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # Unlike pickle, it can send a shape function defined in a notebook.

        self._pickled = self._pickled or cloudpickle.dumps(self._solver)
        return Shipment, (None, self.token, self._pickled)
