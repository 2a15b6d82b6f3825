"""Interpolation along one axis of a table with gaps, with an estimate of its error."""

import numpy as np
from scipy.interpolate import make_interp_spline


def _operators(nodes: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Matrices (targets, nodes) that give the spline, and its differences from cruder interpolants."""
    identity = np.eye(nodes.size)
    spline = make_interp_spline(nodes, identity, k=min(3, nodes.size - 1))(targets)
    if nodes.size == 2:
        # Nothing shows the curvature, so allow a quarter of the change between the two.
        return spline, [spline.prod(axis=1, keepdims=True) * np.array([1, -1])]
    if nodes.size == 3:
        return spline, [(spline - make_interp_spline(nodes, identity, k=1)(targets)) / 2]
    differences = []
    for lead in (2, 1):
        first = (nodes.searchsorted(targets) - lead).clip(0, nodes.size - 3)
        parabola = np.zeros_like(spline)
        for start in np.unique(first):
            three = slice(start, start + 3)
            parabola[first == start] = make_interp_spline(nodes[three], identity[three], k=2)(targets[first == start])
        differences.append((spline - parabola) / 2)
    return spline, differences


def interpolate(
    values: np.ndarray, errors: np.ndarray, nodes: np.ndarray, targets: np.ndarray, axis: int
) -> tuple[np.ndarray, np.ndarray]:
    """Values at `targets`, and `errors` carried there and added to. No gap is bridged and no end is passed."""
    lines, carried = (np.moveaxis(table, axis, 0).reshape(nodes.size, -1) for table in (values, errors))
    found, doubt = np.full((2, targets.size, lines.shape[1]), np.nan)
    packed = np.ascontiguousarray(np.packbits(np.isfinite(lines), axis=0).T)
    _, examples, groups = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True)
    slack = 1e-9 * abs(nodes).max()
    for group, example in enumerate(examples):
        known, columns = np.flatnonzero(np.isfinite(lines[:, example])), np.flatnonzero(groups == group)
        for run in np.split(known, np.flatnonzero(np.diff(known) > 1) + 1) if known.size else ():
            inside = np.flatnonzero((targets >= nodes[run[0]] - slack) & (targets <= nodes[run[-1]] + slack))
            if not inside.size:
                continue
            spline, differences = (
                _operators(nodes[run], targets[inside]) if run.size > 1 else (np.ones((inside.size, 1)), [])
            )
            source, target = np.ix_(run, columns), np.ix_(inside, columns)
            found[target] = spline @ lines[source]
            own = np.max([abs(difference @ lines[source]) for difference in differences] or [0], axis=0)
            doubt[target] = np.hypot(own, abs(spline) @ carried[source])
    shape = (targets.size, *np.delete(values.shape, axis))
    return np.moveaxis(found.reshape(shape), 0, axis).copy(), np.moveaxis(doubt.reshape(shape), 0, axis).copy()


def principal_profiles(table: np.ndarray, most: int, precision: float = 1e-4) -> tuple[np.ndarray, np.ndarray]:
    """Weights (…, shapes) and shapes (shapes, bins) whose product gives each row of a table, faint ones too."""
    rows = table.reshape(-1, table.shape[-1])
    sizes = np.linalg.norm(rows, axis=-1)
    known = sizes > 1e-4 * np.fmax.reduce(sizes, initial=1e-10)
    sample = (rows[known] / sizes[known, None])[:: 1 + known.sum() // 1500]
    if not len(sample):
        return table[..., :1] * 0, np.zeros((1, table.shape[-1]))
    _, strengths, shapes = np.linalg.svd(sample, full_matrices=False)
    shapes = shapes[: min(int((strengths > precision * strengths[0]).sum()), most)]
    return table @ shapes.T, shapes
