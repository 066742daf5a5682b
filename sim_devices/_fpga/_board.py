"""What the stand-in for NI's library needs of a board."""

import threading
from abc import ABC, abstractmethod
from collections import deque

import numpy as np
from numpy.typing import NDArray


class RecordFifo:
    """The host's side of the record FIFO: `depth` words of memory that the board fills."""

    def __init__(self) -> None:
        self.depth = self.words = 0
        self._blocks: deque[NDArray[np.uint64]] = deque()

    @property
    def room(self) -> int:
        return max(self.depth - self.words, 0)

    def put(self, words: NDArray[np.uint64]) -> None:
        self._blocks.append(words)
        self.words += len(words)

    def take_into(self, out: NDArray[np.uint64]) -> None:
        filled = 0
        while filled < len(out):
            block = self._blocks.popleft()
            taken, rest = block[: len(out) - filled], block[len(out) - filled :]
            out[filled : filled + len(taken)] = taken
            filled += len(taken)
            if len(rest):
                self._blocks.appendleft(rest)
        self.words -= filled

    def clear(self) -> None:
        self._blocks.clear()
        self.words = 0


class Board(ABC):
    """An FPGA with the contract's registers. Whoever calls it holds `lock`."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.records = RecordFifo()

    @abstractmethod
    def read(self, name: str) -> int: ...

    @abstractmethod
    def write(self, name: str, value: int) -> None: ...

    @abstractmethod
    def take_program(self, words: NDArray[np.int32]) -> None: ...

    @abstractmethod
    def catch_up(self) -> None:
        """Put into `records` what has been recorded by now."""

    @abstractmethod
    def reset(self) -> None:
        """Reset the logic. The controls keep what the host has written."""

    @abstractmethod
    def close(self) -> None: ...
