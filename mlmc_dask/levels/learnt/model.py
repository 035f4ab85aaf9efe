"""A learnt level behind the interface of any other."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...checks import Array
from ..likelihoods.gaussian_noise import GaussianNoise
from ..model import ZERO, Evaluation, Model
from ..traits import Traits
from .emulator import Emulated, Emulator


class LearntModel(Model):
    """It borrows the prior, the likelihood and a quick QoI from the problem that it stands for."""

    emulator: Emulator | None = None

    def __init__(self, above: Model, level: Any) -> None:
        super().__init__(above.problem, level, above.reject_errors)
        self.batched = self.qoi_needs_solve = False
        self._solve = self._emulate
        self._last: Emulated | None = None  # a gradient is asked for straight after its value

    def traits(self) -> Traits:
        return replace(super().traits(), has_gradient=True, batched=False)

    def predictions(self, theta: Array, solution: Any) -> Array:
        return solution

    def log_densities(self, thetas: Array) -> Array:
        """Of many rows, far quicker than one by one."""
        assert self.emulator is not None
        self.meter.evaluations += len(thetas)
        return self._guarded(self._emulate_rows, thetas, None)

    def with_outputs(self, thetas: Array, outputs: Array) -> Array:
        """The log densities that go with these predictions, or with these plain log densities."""
        if self.prior is None or self.likelihood is None:
            return np.where(np.isfinite(outputs), outputs, ZERO)
        values = np.array([self.prior.log_density(theta) for theta in thetas])
        if isinstance(self.likelihood, GaussianNoise):
            noise = self.likelihood.outline
            misfits = noise.whiten(outputs)
            values += noise.log_scale - 0.5 * np.vecdot(misfits, misfits)
        else:
            values += [self.likelihood.log_density(row) for row in outputs]
        return np.where(np.isfinite(values), values, ZERO)

    def _emulate_rows(self, thetas: Array, _: None) -> Array:
        assert self.emulator is not None
        outputs, trust = self.emulator.of_rows(thetas)
        values = self.with_outputs(thetas, outputs)
        if self.emulator.extremes is not None and (holes := values == ZERO).any():
            values[holes] = self.with_outputs(
                thetas[holes], np.clip(outputs[holes], *self.emulator.extremes)
            )
        return values + trust

    def _emulate(self, theta: Array, log_prior: float) -> Evaluation:
        assert self.emulator is not None
        self._last = self.emulator(theta)
        outputs, trust = self._last[1:3]
        if self.likelihood is None:
            return float(outputs + trust), None
        value = self.likelihood.log_density(outputs)
        if not value > ZERO and self.emulator.extremes is not None:
            # A slight error must not make a hole, which the chains above would seldom enter.
            outputs = np.clip(outputs, *self.emulator.extremes)
            value = self.likelihood.log_density(outputs)
        return log_prior + value + trust, outputs

    def _gradient(self, theta: Array, solution: Any) -> Array:
        assert self.emulator is not None
        last = self._last
        at = last if last is not None and last.theta is theta else self.emulator(theta)
        if self.likelihood is None or self.prior is None:
            return self.emulator.gradient(at, np.ones(1))
        weights = self.likelihood.gradient(solution)
        return self.emulator.gradient(at, weights) + self.prior.gradient(theta)

    def _raw_qoi(self, theta: Array, solution: Any) -> Any:
        if self.emulator is not None and self.emulator.has_qoi:
            return self.emulator.qoi(theta)
        return super()._raw_qoi(theta, solution)
