"""A hash table of voxels whose size is fixed. A full bucket gives up its least recently seen one."""

from __future__ import annotations

import math

from numba import njit

from rlvio_ros.measurements import Array

WAYS = 8
SURFACE_LEVELS = 4
"""Levels 0 to 3 hold surfaces in voxels that double in size."""
EDGE_LEVEL = 4
"""Holds edge points, in voxels as large as those of level 1."""


@njit(cache=True, inline="always")
def voxel_size(level: int, finest: float) -> float:
    """The length of a level's voxels."""
    return finest * (2 if level == EDGE_LEVEL else 1 << level)


@njit(cache=True, inline="always")
def voxel_key(x: float, y: float, z: float, level: int, finest: float) -> int:
    """A positive key. Levels are staggered, so a surface never lies on a border of them all."""
    scale, shift = 1.0 / voxel_size(level, finest), 0.13 + 0.29 * level
    key = level + 1
    key = key << 20 | math.floor(x * scale + shift) & 0xFFFFF
    key = key << 20 | math.floor(y * scale + shift) & 0xFFFFF
    return key << 20 | math.floor(z * scale + shift) & 0xFFFFF


@njit(cache=True, inline="always")
def _bucket(keys: Array, key: int) -> int:
    mixed = ((key ^ key >> 29) * 0x2545F4914F6CDD1D) >> 32 & 0x7FFFFFFF
    return (mixed * (len(keys) // WAYS) >> 31) * WAYS


@njit(cache=True, inline="always")
def find(keys: Array, key: int) -> int:
    """A voxel's slot, or -1."""
    first = _bucket(keys, key)
    for slot in range(first, first + WAYS):
        if keys[slot] == key:
            return slot
        if keys[slot] == 0:
            break
    return -1


@njit(cache=True, inline="always")
def slot_for(keys: Array, seen: Array, key: int) -> int:
    """A voxel's slot, else a free one, else the one to give up."""
    oldest = first = _bucket(keys, key)
    for slot in range(first, first + WAYS):
        if keys[slot] == key or keys[slot] == 0:
            return slot
        if seen[slot] < seen[oldest]:
            oldest = slot
    return oldest
