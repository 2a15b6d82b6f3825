"""Numbers that describe the light, interpolated from the store to any place. They only have to come near."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.interpolate import NdBSpline, PchipInterpolator, make_interp_spline

from gridmaser.fitting.model.families import FIELD, TAU_F, THETA, Family
from gridmaser.fitting.model.light import Light, stored_light

# Named blocks of numbers, each (place, number): one quantity, or a profile.
Numbers = dict[str, np.ndarray]
Describe = Callable[[Light], Numbers]

# A profile is kept as at most this many principal shapes, found from a sample of its rows.
_MOST_SHAPES = 24
_WEAKEST_SHAPE = 3e-4
_SAMPLED_ROWS = 400
# A block that vanishes at one field is no guide to its size at the next.
_LEAST_SIZE = 1e-4


class _Columns(NamedTuple):
    """Where a block lies among the spline's columns, and the `shapes` (column, number) that those weigh."""

    columns: slice
    shapes: np.ndarray | None


def _tables(family: Family, describe: Describe) -> Numbers:
    """Each block over the nodes, as (*nodes, number). An unsolved node borrows from the nearest solved one."""
    tables: Numbers = {}
    for index, light in stored_light(family):
        is_done = np.moveaxis(family.done, (THETA, TAU_F), (-2, -1))[index]
        for name, values in describe(light).items():
            if name not in tables:
                precision = "float64"
                if values.shape[1] > _MOST_SHAPES:
                    precision = "float32"
                tables[name] = np.zeros((*family.done.shape, values.shape[1]), precision)
            of_chain = np.moveaxis(tables[name], (THETA, TAU_F), (-3, -2))[index]
            of_chain[is_done] = values
    if family.done.all():
        return tables
    spacing = np.ones(family.done.ndim)
    spacing[TAU_F] = 0.5
    nearest = ndimage.distance_transform_edt(~family.done, spacing, return_distances=False, return_indices=True)
    return {name: table[tuple(nearest)] for name, table in tables.items()}


def _principal_shapes(table: np.ndarray) -> np.ndarray:
    """Orthonormal rows of which each row of the table is nearly a sum, the faint ones too."""
    rows = table.reshape(-1, table.shape[-1])
    sample = np.random.default_rng(0).permutation(len(rows))[:_SAMPLED_ROWS]
    rows = rows[sample].astype(float)
    sizes = np.linalg.norm(rows, axis=1, keepdims=True)
    rows /= sizes + _LEAST_SIZE * sizes.max() + 1e-100
    squares, mixtures = np.linalg.eigh(rows @ rows.T)
    is_strong = squares > max(_WEAKEST_SHAPE**2 * squares[-1], 0)
    shapes = (mixtures[:, is_strong] / np.sqrt(squares[is_strong])).T @ rows
    return np.asarray(shapes[-_MOST_SHAPES:])


def _spline(nodes: list[np.ndarray], table: np.ndarray, degrees: list[int]) -> Callable[[np.ndarray], np.ndarray]:
    """Through a table (*nodes, column)."""
    if not nodes:
        return lambda coordinates: np.tile(table, (len(coordinates), 1))
    knots = []
    for axis, (values, degree) in enumerate(zip(nodes, degrees, strict=True)):
        spline = make_interp_spline(values, table, k=degree, axis=axis)
        knots.append(spline.t)
        table = np.moveaxis(spline.c, 0, axis)
    return NdBSpline(tuple(knots), np.ascontiguousarray(table), tuple(degrees))


class Emulator:
    """Cubic splines through what `describe` makes of each stored solution.

    Many numbers are nearly a power of B, and a sweep has few fields. So each block is divided by its typical size at
    each field, and that size is interpolated on its own, in the logarithm.
    """

    def __init__(self, family: Family, describe: Describe) -> None:
        self.family = family
        self.has_gaps = not family.done.all()
        self._swept = [number for number, axis in enumerate(family.ranges) if axis.is_swept]
        self._blocks: dict[str, _Columns] = {}
        parts: list[np.ndarray] = []
        log_sizes = []
        for name, table in _tables(family, describe).items():
            shapes = None
            if table.shape[-1] > _MOST_SHAPES:
                shapes = _principal_shapes(table)
                table = table @ shapes.T.astype(table.dtype)
            first = sum(part.shape[-1] for part in parts)
            self._blocks[name] = _Columns(slice(first, first + table.shape[-1]), shapes)
            size = self._size_at_each_field(table)
            parts.append(table / size)
            log_sizes.append(np.log(size).ravel())
        self._log_sizes = self._along_the_field(np.column_stack(log_sizes))

        nodes = [family.ranges[number].smooth(family.ranges[number].nodes) for number in self._swept]
        shape = [values.size for values in nodes]
        table = np.concatenate(parts, axis=-1, dtype=float).reshape(*shape, -1)
        degrees = [min(count - 1, 3) for count in shape]
        self._spline = _spline(nodes, table, degrees)
        self._rougher_spline = _spline(nodes, table, [degree - 1 for degree in degrees])
        self._solved_share = _spline(nodes, family.done.reshape(*shape, 1).astype(float), [1] * len(shape))

    @staticmethod
    def _size_at_each_field(table: np.ndarray) -> np.ndarray:
        others = tuple(axis for axis in range(table.ndim) if axis != FIELD)
        size = np.sqrt((table.astype(float) ** 2).sum(axis=others, keepdims=True))
        return np.asarray(size + _LEAST_SIZE * size.max() + 1e-100)

    def _along_the_field(self, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        field = self.family.ranges[FIELD]
        if not field.is_swept:
            return lambda places: values
        curve = PchipInterpolator(field.smooth(field.nodes), values)
        return lambda places: curve(field.smooth(places[:, FIELD]))

    def _coordinates(self, places: np.ndarray) -> np.ndarray:
        coordinates = np.empty((len(places), len(self._swept)))
        for column, number in enumerate(self._swept):
            coordinates[:, column] = self.family.ranges[number].smooth(places[:, number])
        return coordinates

    def numbers(self, places: np.ndarray, rougher: bool = False, only: Collection[str] = ()) -> Numbers:
        """Every block, or `only` some. `rougher` splines have one degree less, which shows how far to trust them."""
        if rougher:
            spline = self._rougher_spline
        else:
            spline = self._spline
        columns = spline(self._coordinates(places))
        sizes = np.exp(self._log_sizes(places))
        numbers = {}
        for number, (name, block) in enumerate(self._blocks.items()):
            if only and name not in only:
                continue
            values = columns[:, block.columns] * sizes[:, number, None]
            if block.shapes is None:
                numbers[name] = values
            else:
                numbers[name] = values @ block.shapes
        return numbers

    def covers(self, places: np.ndarray) -> np.ndarray:
        """Whether solved nodes surround each place. A gap in the store is never bridged."""
        if not self.has_gaps:
            return np.ones(len(places), bool)
        return np.asarray(self._solved_share(self._coordinates(places))[:, 0] > 1 - 1e-9)
