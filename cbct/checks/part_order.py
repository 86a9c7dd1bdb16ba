"""Whether two parts of a stack show the same matter where they are thought to overlap.

Their images cannot be compared as they are, since one looks up at that matter and the other down.
So a few views of each are backprojected onto the same points.
"""

from dataclasses import dataclass

import numpy as np

from cbct.checks.sampling import Thumbnails
from cbct.geometry import Geometry
from cbct.geometry.vectors import norm
from cbct.support.arrays import Floats, spread

_POINTS_ACROSS = 24
_FEWEST_SLICES, _MOST_SLICES = 3, 24


@dataclass(frozen=True)
class Sketch:
    """One part, with its geometry raised to its place in the stack."""

    thumbnails: Thumbnails
    geometry: Geometry

    def places(self, points: Floats) -> Floats:
        """Of the points in the thumbnails, as (row or column, view, point)."""
        views = spread(self.geometry.views, len(self.thumbnails.pixels))
        source, center, across, up = (part[views] for part in self.geometry.parts)
        is_cone = self.geometry.beam == "cone"
        origin, ray = (source, center - source) if is_cone else (center, source)
        steps = np.linalg.inv(np.stack([up, across, ray], axis=2)) @ (points.T - origin[..., None])
        pixels = (steps[:, :2] / (steps[:, 2:] if is_cone else 1)).swapaxes(0, 1)
        corner = np.reshape(self.geometry.detector.shape, (2, 1, 1)) / 2
        return np.asarray((pixels + corner) / np.reshape(self.thumbnails.bins, (2, 1, 1)) - 0.5)

    def axis_span(self) -> tuple[float, float]:
        """The heights on the axis that the first view's outermost thumbnail rows see."""
        middle = float(self.geometry.parts[1][0, 2])
        start, end = self.places(np.array([[0, 0, middle], [0, 0, middle + 1]]))[0, 0]
        rows = np.array([0, self.thumbnails.pixels.shape[1] - 1])
        low, high = np.sort(middle + (rows - start) / (end - start))
        return float(low), float(high)

    def relief(self, points: Floats) -> Floats:
        """How the sample changes with height there, which is nothing for a plain rod.

        NaN where most views do not see the point.
        """
        from scipy import ndimage

        smooth = ndimage.gaussian_filter(self.thumbnails.pixels, (0, 1, 1), output=np.float64)
        slopes = np.gradient(smooth, axis=1)
        slopes -= np.median(slopes, axis=0)  # faults of the detector are the same in every view
        samples = np.array(
            [
                ndimage.map_coordinates(image, places, order=1, cval=np.nan)
                for image, places in zip(slopes, self.places(points).swapaxes(0, 1), strict=True)
            ]
        )
        seen = np.isfinite(samples).sum(axis=0)
        return np.asarray(
            np.nansum(samples, axis=0) / np.where(2 * seen > len(samples), seen, np.nan)
        )


def likeness(first: Sketch, second: Sketch) -> Floats:
    """The sum of the products of their reliefs, and the mean of the sums of their squares."""
    (low, high), (other_low, other_high) = first.axis_span(), second.axis_span()
    pitch = (high - low) / max(1, first.thumbnails.pixels.shape[1] - 1)
    low, high = max(low, other_low), min(high, other_high)
    if not pitch or (slices := min(int((high - low) / pitch), _MOST_SLICES)) < _FEWEST_SLICES:
        return np.zeros(2)
    _, _, across, up = (norm(part[0]) for part in first.geometry.parts)
    radius = pitch / first.thumbnails.bins[0] / up * across * first.geometry.detector.shape[1] / 2
    side = np.linspace(-radius, radius, _POINTS_ACROSS)
    x, y, z = np.meshgrid(side, side, np.linspace(low, high, slices))
    points = np.stack([x, y, z], axis=-1)[np.hypot(x, y) < radius]
    reliefs = np.array([first.relief(points), second.relief(points)])
    here, there = reliefs[:, np.isfinite(reliefs).all(axis=0)]
    return np.array([here @ there, (here @ here + there @ there) / 2])
