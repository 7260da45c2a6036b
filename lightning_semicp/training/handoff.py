"""A value that spawned workers can hand back to the process that started them.

Lightning returns only the weights and the metrics from `ddp_spawn`, and calls no hook in the
parent. So a worker leaves the value in a temporary file, which the parent takes when next asked.
"""

import multiprocessing
import os
import pickle
import tempfile
import uuid
import weakref
from pathlib import Path
from typing import Any, Generic, TypeVar

from lightning_semicp.serving.files import replacing

T = TypeVar("T")


class Handoff(Generic[T]):
    def __init__(self, value: T) -> None:
        self._value, self._owner = value, os.getpid()
        self._path = Path(tempfile.gettempdir()) / f"semicp-{uuid.uuid4().hex}"
        self._current = False  # in a worker: whether its own value is newer than the file
        weakref.finalize(self, _discard, self._path, self._owner)

    def get(self) -> T:
        if not self._current and self._path.exists():  # a forked worker may inherit a pending file
            self._value = pickle.loads(self._path.read_bytes())
            _discard(self._path, self._owner)
        return self._value

    def set(self, value: T) -> None:
        self._value = value
        _discard(self._path, self._owner)
        parent = multiprocessing.parent_process()
        if parent is not None and parent.pid == self._owner:
            self._current = True
            with replacing(self._path) as temporary:
                temporary.touch(mode=0o600)
                temporary.write_bytes(pickle.dumps(value))

    def __reduce__(self) -> tuple[Any, ...]:
        """Stay linked to the original only on the way to a worker; other copies stand alone."""
        value = self.get()
        if multiprocessing.context.get_spawning_popen() is None:
            return Handoff, (value,)
        return object.__new__, (Handoff,), vars(self)


def _discard(path: Path, owner: int) -> None:
    if os.getpid() == owner:
        path.unlink(missing_ok=True)
