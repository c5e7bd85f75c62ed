"""An interior-point method for programs in which each device is a chain of steps with a few variables each.

    maximise  weight . log z
    such that stencil[i] . (x[i-1], x[i]) <= room[i]                            for each step i
              sum over the steps i of a period of (mix . outputs[i]) + z[term] <= bound  for each shared row

It follows Mehrotra's predictor-corrector scheme, as `interior` does. The steps' Newton system is banded, so
LAPACK factorises it in linear time, and only the shared rows form a dense system.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpbtrf, dpbtrs, dpotrf, dpotrs

from evaluator import tuning
from evaluator.compiled import clock_s
from evaluator.interface.errors import NoBand
from evaluator.interface.window import Floats, Ints
from evaluator.solvers.chain_response import add_response


@dataclass(frozen=True)
class Chains:
    """The steps, sorted by group, device and time. Their variables and rows are scaled to about 1.

    A step's coefficients are on the variables of the step before, then on its own. A device's first step has
    none on the step before.
    """

    stencil: Floats  # steps x rows x (2 x variables)
    room: Floats  # steps x rows; none is negative, so x = 0 is feasible
    outputs: Floats  # steps x outputs x (2 x variables): what the shared rows can see of a step
    period: Ints
    device: Ints
    group: Ints  # devices that every shared row weighs alike
    precision: Floats  # for each step, by how much its rows may be passed


@dataclass(frozen=True)
class SharedRows:
    """Each row sums the outputs of one period's steps."""

    period: Ints
    mix: Floats  # rows x outputs
    weights: Floats  # rows x groups
    bound: Floats  # none is negative
    term: Ints  # the z that the row bounds, or -1
    precision: float


class Search:
    """One run of the method. Between iterations, `revise` may change the coefficients a little.

    All rows are stacked in `slack`, `price` and `missing`: the steps' own, then the shared ones.

    Parameters
    ----------
    chains, shared
        The program's rows.
    weight : ndarray
        Of each logarithm; above 0. Gaps are shares of their sum.
    deadline : float
        In seconds on `compiled.clock_s`.
    """

    def __init__(self, chains: Chains, shared: SharedRows, weight: Floats, deadline: float) -> None:
        self.chains, self.deadline = chains, deadline
        steps, rows, span = chains.stencil.shape
        self.width, self.own, count = span // 2, steps * rows, len(shared.bound)
        self.periods, kinds = int(max(chains.period.max(), shared.period.max())) + 1, chains.outputs.shape[1]
        # The shared rows see each group's sum of each output in each period.
        step, kind, column = np.nonzero(chains.outputs)
        cell = (chains.group * self.periods + chains.period)[step] * kinds + kind
        entries = chains.outputs[step, kind, column], (cell, (step - 1) * self.width + column)
        self.sums = sparse.csr_array(
            entries, (shared.weights.shape[1] * self.periods * kinds, steps * self.width)
        )
        self.spread = self.sums.T
        self.terms = (shared.term[:, None] == np.arange(len(weight))).astype(float)
        self.firsts = np.append(np.flatnonzero(np.diff(chains.device, prepend=-1)), steps)  # of each device

        self.bound = np.concatenate([chains.room.ravel(), shared.bound])
        self.precision = np.append(np.repeat(chains.precision, rows), np.full(count, shared.precision))
        self.x, self.z = np.zeros(steps * self.width), np.full(len(weight), 0.3)
        self.slack = np.maximum(self.bound, 0.3)
        # A shared row stands against all of a period's steps, so its barrier weighs more than one of theirs.
        self.mass = np.append(np.ones(self.own), np.full(count, max(1.0, 0.1 * self.own / count)))
        self.price = 3 * self.mass / self.mass.sum() / self.slack
        self.give = tuning.CHAIN_DUAL_REGULARISATION / self.price
        self.revise(chains.stencil, shared, weight)
        self.z_price = self.weight / self.z

    def revise(self, stencil: Floats, shared: SharedRows, weight: Floats) -> None:
        """Go on with other coefficients in the same rows, and other weights."""
        self.stencil, self.shared, self.weight = stencil, shared, weight / weight.sum()
        count, kinds = shared.mix.shape
        columns = (shared.period[:, None] * kinds + np.arange(kinds)).ravel()
        self.mix = sparse.csr_array(
            (shared.mix.ravel(), columns, kinds * np.arange(count + 1)), (count, self.periods * kinds)
        )
        self.mixed = self.mix.T
        self.dual_error = 1.0  # the dual residual, as a share of the first one
        self._measure()

    @property
    def outputs(self) -> Floats:
        """Steps x outputs."""
        return self._apply(self.chains.outputs, self.x)

    @property
    def estimate(self) -> float:
        """Of the optimum: halfway between the objective and the Lagrangian, which is its bound."""
        return float(self.weight @ np.log(self.z) + self.price @ (self.slack + self.missing) / 2)

    @property
    def prices(self) -> tuple[Floats, Floats]:
        """The multipliers of the steps' rows, as steps x rows, and those of the shared rows."""
        return self.price[: self.own].reshape(len(self.stencil), -1), self.price[self.own :]

    def approach(self, gap: float) -> None:
        """Iterate toward the central path at this duality gap, from where a revision is easily followed."""
        for _ in range(tuning.MAX_ITERATIONS):
            if not self._iterate(gap) or (self.gap < 1.5 * gap and self.dual_error < 0.2):
                break

    def finish(self, gap: float) -> tuple[Floats, bool]:
        """The outputs of a feasible point, and whether it is within this duality gap.

        Raise NoBand if there was none before the method broke down or the time ran out.
        """
        feasible = None
        for _ in range(tuning.MAX_ITERATIONS):
            if not self._iterate(0.3 * gap):
                break
            if (self.missing + self.slack >= -self.precision).all():
                feasible = self.outputs
                if self.gap <= gap and self.dual_error <= tuning.DUAL_FEASIBLE_SHARE:
                    return feasible, True
        if feasible is None:
            late = clock_s() > self.deadline
            raise NoBand("the time limit passed" if late else "the interior-point method did not converge")
        return feasible, False

    def _apply(self, stencil: Floats, x: Floats) -> Floats:
        pairs = np.lib.stride_tricks.sliding_window_view(np.append(np.zeros(self.width), x), 2 * self.width)
        return np.asarray(np.einsum("irc,ic->ir", stencil, pairs[:: self.width]))

    def _own_on_x(self, price: Floats) -> Floats:
        pairs = np.einsum("irc,ir->ic", self.stencil, price.reshape(len(self.stencil), -1))
        pairs[:-1, self.width :] += pairs[1:, : self.width]
        return np.asarray(pairs[:, self.width :].ravel())

    def _shared(self, x: Floats, z: Floats) -> Floats:
        by_group = self.mix @ (self.sums @ x).reshape(self.shared.weights.shape[1], -1).T
        return np.asarray((by_group * self.shared.weights).sum(axis=1) + self.terms @ z)

    def _shared_on_x(self, price: Floats) -> Floats:
        return np.asarray(self.spread @ (self.mixed @ (price[:, None] * self.shared.weights)).T.ravel())

    def _measure(self) -> None:
        rows = np.append(self._apply(self.stencil, self.x), self._shared(self.x, self.z))
        self.missing, self.gap = self.bound - rows - self.slack, float(self.slack @ self.price)

    @np.errstate(all="ignore")
    def _iterate(self, least_gap: float) -> bool:
        """One predictor-corrector step. False if the method has broken down, or its time is over."""
        if clock_s() > self.deadline or not self._factorise():
            return False
        _, _, slack, price, _, (primal, dual) = self._direction(np.zeros(len(self.slack)), 1.0)
        predicted = float((self.slack + primal * slack) @ (self.price + dual * price))
        goal = max(self.gap * min(1.0, predicted / self.gap) ** 2, least_gap)
        # After a short predictor step its second-order term is more noise than help.
        target = goal / self.mass.sum() * self.mass - min(1.0, 2 * min(primal, dual) ** 0.5) * slack * price
        x, z, slack, price, z_price, (primal, dual) = self._direction(target, 0.99)
        self.x, self.z, self.slack = self.x + primal * x, self.z + primal * z, self.slack + primal * slack
        self.price, self.z_price = self.price + dual * price, self.z_price + dual * z_price
        self.dual_error *= 1 - dual
        self._measure()
        return bool(np.isfinite(self.gap))

    def _factorise(self) -> bool:
        stencil, width = self.stencil, self.width
        self.softness = self.slack / self.price + self.give
        stiffness = 1 / self.softness[: self.own].reshape(len(stencil), -1, 1)
        blocks = np.matmul(stencil.transpose(0, 2, 1), stiffness * stencil)
        banded = np.zeros((len(stencil) + 1, width, 2 * width))  # LAPACK's lower band, transposed
        for column in range(2 * width):
            steps = banded[:-1] if column < width else banded[1:]
            steps[:, column % width, : 2 * width - column] += blocks[:, column:, column]
        band = banded[1:].reshape(-1, 2 * width)
        # The constant also settles variables that no row holds.
        band[:, 0] = band[:, 0] * (1 + 1e-13) + 1e-6 / self.own
        self.factor, failed = dpbtrf(band.T, lower=1, overwrite_ab=True)
        if failed:
            return False

        self.freedom = self.z / self.z_price
        term = self.shared.term
        dense = (term[:, None] == term) * (self.terms @ self.freedom) + np.diag(self.softness[self.own :])
        chains, factor = self.chains, self.factor.T.reshape(len(stencil), width, -1)
        edges = np.searchsorted(chains.group[self.firsts[:-1]], np.arange(self.shared.weights.shape[1] + 1))
        for group in np.flatnonzero(np.diff(edges)):
            response, weights = np.zeros((self.mix.shape[1],) * 2), self.shared.weights[:, group, None]
            firsts = self.firsts[edges[group] : edges[group + 1] + 1]
            add_response(factor, chains.outputs, chains.period, firsts, response)
            dense += weights * (self.mix @ (weights * (self.mix @ (response + response.T))).T)
        for shift in tuning.DIAGONAL_SHIFTS:
            self.cholesky, failed = dpotrf(dense + np.diag(shift * dense.diagonal()), lower=1)
            if not failed:
                return True
        return False

    def _direction(
        self, target: Floats, reach: float
    ) -> tuple[Floats, Floats, Floats, Floats, Floats, tuple[float, float]]:
        """The Newton direction toward slack x price = target, and its primal and dual lengths."""
        own, price = self.own, self.price
        excess = target / price - self.slack - self.missing
        pull = -self._own_on_x((price + excess / self.softness)[:own]) - self._shared_on_x(price[own:])
        x = dpbtrs(self.factor, pull, lower=1)[0]
        z = self.freedom * (self.weight / self.z - self.terms.T @ price[own:])
        shared = np.zeros(len(price) - own)
        for _ in range(2):  # the second round is iterative refinement
            left = self._shared(x, z) + excess[own:] - self.softness[own:] * shared
            change = dpotrs(self.cholesky, left, lower=1)[0]
            shared += change
            x -= dpbtrs(self.factor, self._shared_on_x(change), lower=1)[0]
            z -= self.freedom * (self.terms.T @ change)
        price_move = np.append(
            (self._apply(self.stencil, x).ravel() + excess[:own]) / self.softness[:own], shared
        )
        slack_move = (target - self.slack * price_move) / price - self.slack
        z_price = (self.weight - self.z_price * z) / self.z - self.z_price
        primal = reach / max(reach, (-slack_move / self.slack).max(), (-z / self.z).max())
        dual = reach / max(reach, (-price_move / price).max(), (-z_price / self.z_price).max())
        return x, z, slack_move, price_move, z_price, (primal, dual)
