"""A Cholesky factor that grows by rows without copying what it has."""

import logging
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from mfbo_ray.surrogates.base import FitError

logger = logging.getLogger(__name__)

# Appending copies only the rows below `head`. Past this many of them, they are merged into `head`.
_TAIL = 192


def cholesky(matrix: Tensor) -> Tensor:
    """Return the lower Cholesky factor, adding the least jitter to the diagonal that gives one."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    if not info:
        return factor
    for exponent in range(-9, 0):
        factor, info = torch.linalg.cholesky_ex(matrix + 10.0**exponent * torch.eye(len(matrix)).to(matrix))
        if not info:
            logger.debug("Added 1e%d to a covariance that was singular to rounding.", exponent)
            return factor
    raise FitError("the covariance matrix is not positive definite")


@dataclass(frozen=True)
class IncrementalCholesky:
    """A lower Cholesky factor, stored in blocks so that rows can be appended cheaply.

    L = [[head, 0], [side, corner]], where `head` is shared with the factors that this one grew from.
    """

    head: Tensor
    side: Tensor
    corner: Tensor

    @classmethod
    def of(cls, lower: Tensor) -> "IncrementalCholesky":
        none = lower.new_zeros(0, 0)
        if len(lower) > _TAIL:
            return cls(lower, lower.new_zeros(0, len(lower)), none)
        return cls(none, lower.new_zeros(len(lower), 0), lower)

    def __len__(self) -> int:
        return len(self.head) + len(self.corner)

    def solve(self, b: Tensor) -> Tensor:
        """Return L⁻¹ b, for b of shape (n, k)."""
        split = len(self.head)
        if not split:
            return solve_triangular(self.corner, b, upper=False)
        top = solve_triangular(self.head, b[:split], upper=False)
        return torch.cat([top, solve_triangular(self.corner, b[split:] - self.side @ top, upper=False)])

    def solve_transposed(self, b: Tensor) -> Tensor:
        """Return L⁻ᵀ b, for b of shape (n, k)."""
        split = len(self.head)
        bottom = solve_triangular(self.corner.T, b[split:], upper=True)
        if not split:
            return bottom
        return torch.cat(
            [solve_triangular(self.head.T, b[:split] - self.side.T @ bottom, upper=True), bottom]
        )

    def rows(self, start: int = 0) -> Tensor:
        """Return L[start:] as a dense matrix."""
        split, skip = len(self.head), max(start - len(self.head), 0)
        if start >= split:
            return torch.cat([self.side[skip:], self.corner[skip:]], 1)
        rows, top = self.head.new_empty(len(self) - start, len(self)), split - start
        rows[:top, :split], rows[:top, split:] = self.head[start:], 0
        rows[top:, :split], rows[top:, split:] = self.side, self.corner
        return rows

    def append(self, left: Tensor, corner: Tensor) -> "IncrementalCholesky":
        """Return a new factor with the rows [left, corner] below those of this one."""
        if not len(self):
            return IncrementalCholesky.of(corner)
        split = len(self.head)
        old = torch.nn.functional.pad(self.corner, (0, len(corner)))
        new = torch.cat([left[:, split:], corner], 1)
        grown = IncrementalCholesky(self.head, torch.cat([self.side, left[:, :split]]), torch.cat([old, new]))
        return IncrementalCholesky.of(grown.rows()) if len(grown.corner) > _TAIL else grown
