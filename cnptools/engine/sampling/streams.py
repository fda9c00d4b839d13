"""Independent streams of random numbers, named by a seed and a path."""

import hashlib
import operator
from dataclasses import dataclass

import numpy as np

from cnptools.engine.arrays import Floats, aligned
from cnptools.engine.sampling.kernels import fill_normals


@dataclass(frozen=True, init=False)
class Stream:
    """Random numbers for any toy and element. Drawing changes nothing in a stream."""

    key: int

    def __init__(self, seed: int, *path: int | str) -> None:
        if operator.index(seed) < 0:
            raise ValueError(f"A seed must not be negative, but it is {seed}.")
        name = b"".join(map(_encode, (seed, *path)))
        digest = hashlib.blake2b(name, digest_size=8).digest()
        object.__setattr__(self, "key", int.from_bytes(digest, "little", signed=True))

    def normals(self, size: int, first: int, count: int) -> Floats:
        """Standard normals of the shape (size, count), for the toys from `first` on."""
        out = toy_array(size, first, count)
        fill_normals(out, self.key, first, np.empty(count))
        return out


def toy_array(size: int, first: int, count: int) -> Floats:
    """An empty array for some toys, which the generator's counter must have room for."""
    if not 0 <= first < 2**63 - int(count):
        raise ValueError(
            f"Toys are numbered from 0 to 2**63 - 2, not {count} from {first}."
        )
    if size > 2**32:
        raise ValueError(f"A stream has 2**32 elements for each toy, not {size}.")
    return aligned(size, count)


def _encode(part: int | str) -> bytes:
    """Spell out the kind and the end of a part, so that no two paths read the same."""
    if isinstance(part, str):
        text = part.encode("utf-8", "surrogatepass")
        return b"s%x:%b" % (len(text), text)
    return b"i%x;" % operator.index(part)
