"""The mean over keys and its standard error, from one batch of keys or from several."""

from typing import NamedTuple

from lpjax._base.namespace import namespace
from lpjax._base.types import AnyArray, Array


class Scatter(NamedTuple):
    """Arrays are (line, output). `squares` is the sum of squared distances from the mean."""

    count: Array  # type: ignore[assignment]
    mean: Array
    squares: Array

    @classmethod
    def of(cls, samples: Array, counts: AnyArray = True) -> "Scatter":
        """Of the finite `samples` that count, which are (key, line, output)."""
        xp = namespace(samples, counts)
        counts = xp.isfinite(samples) & counts
        count = counts.sum(axis=-3, dtype=samples.dtype)
        mean = xp.where(counts, samples, 0).sum(axis=-3) / xp.maximum(count, 1)
        distances = xp.where(counts, samples - mean[..., None, :, :], 0)
        return cls(count, mean, (distances * distances).sum(axis=-3))

    def joined(self, other: "Scatter") -> "Scatter":
        """By the update of Chan, Golub and LeVeque, in which no large sums cancel."""
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / namespace(count).maximum(count, 1)
        squares = self.squares + other.squares + gap * gap * self.count * share
        return Scatter(count, self.mean + gap * share, squares)

    @property
    def error(self) -> Array:
        """The standard error of the mean; infinite for fewer than two samples."""
        xp, pairs = namespace(self), self.count * (self.count - 1)
        return xp.where(pairs > 0, xp.sqrt(self.squares / xp.maximum(pairs, 1)), xp.inf)
