"""An extended Kalman filter of the states and disturbances, on the nominal model.

The filter is that of Jazwinski (1970), "Stochastic Processes and Filtering Theory". Estimates are
kept within limits by projection, as in Simon (2010), "Kalman filtering with state constraints". The
alarm tests the normalised innovation squared (NIS), which is near 1 while the model holds.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

import casadi as ca
import numpy as np

from dcv.arrays import Array, Indices
from dcv.estimation.augmented import Augmented
from dcv.estimation.filters import Filter, off_circle, on_circle, present
from dcv.estimation.status import DOUBTS, LEFT_OUT, Status
from dcv.plant.linearisation import transition
from dcv.plant.steppers import factorised
from dcv.process.nominal_model import Model
from dcv.process.variables import Variable, names
from dcv.symbolic.rowwise import Rowwise

_LINEARISATION = 0.1  # the share of an uncertain change that a linear model may get wrong
_FORGETTING = 0.2  # the weight of the newest NIS in its moving average, which spans five samples
_ALARM = 5.0  # the average NIS above which the measurements count as unexplained
_GATE = 6.0  # standard deviations of an innovation, beyond which its reading is implausible
_SLOW = 0.05  # the weight of the newest innovation in its moving average, which spans 20 readings
_LOPSIDED = 0.8  # standard deviations of an innovation: five of that average's, if the model holds
_AJAR = 2e-3  # of the reopening, which stays once the model is found wrong, so that the bias moves
_MOST_BIAS = 0.5  # of a state's scale, in a sample
_WILD = 8  # usual jumps of the states: a reading that is further off is taken for no jump at all
# Of an implausible reading, the share that a plausible one makes up for. Many mean a wrong model.
_PARDON = 0.25
_OUTLIER = 100.0  # the cap on one sample's NIS, so that the average soon recovers from it


@dataclass(frozen=True)
class KalmanFilter(Filter):
    """The reading is the estimate of the states and of the disturbances that vary, and then one
    number for their uncertainty, which is 1 before anything is known.

    Vectors are laid out as `Augmented.w`, and variances are in units of `scale` squared.

    Attributes:
        sensors: the positions of the measurements that are read.
        mean, covariance: before the first measurement.
        process_noise: is added at each sample, beside what the case declares.
        reopening: is added too, for as long as the innovations cannot be explained.
        sensor_noise: the variance of each measurement, in its own unit.
        lower, upper: the limits of the estimate.
        weights: of the variances in the square of the uncertainty.
        halvings: of the sample time, for the transition matrix.
        settled: the step from which the uncertainty in the reading stays as it is, as training
            saw none later; 0 if there is no such step.
        unobservable: (n, m), the combinations of disturbances that no sensor tells apart at rest.
        learning_rate: of the bias, which is what the model misses of each state in a sample. That
            stays zero until the innovations show the model to be wrong. From then on it takes this
            share of each correction.
        declared: (2, n), the ranges of the disturbances. With a bias, the estimate stays in them.
    """

    kind = "kalman"
    predicts = True
    model: Model
    sensors: list[int]
    scale: Array
    algebraic_scale: Array
    mean: Array
    covariance: Array
    process_noise: Array
    reopening: Array
    sensor_noise: Array
    lower: Array
    upper: Array
    weights: Array
    halvings: int
    stiff: bool
    settled: int = 0
    unobservable: Array | None = None
    learning_rate: float = 0.0
    declared: Array | None = None

    @property
    def estimated(self) -> list[Variable]:
        """The variables that the reading starts with."""
        case = self.model.case
        return [(*case.states, *case.disturbances)[i] for i in self._read]

    @property
    def periods(self) -> list[float]:
        """The period of each of those, or 0."""
        return [getattr(variable, "period", None) or 0.0 for variable in self.estimated]

    @property
    def fed_back(self) -> Indices:
        """The estimate. At rest there is no innovation, so a change of the gain does nothing."""
        return 1 + np.arange(len(self.scale))

    def readings(self, values: Array, uncertainty: Array) -> Array:
        """Return the readings (n, ...) of states and disturbances, given side by side."""
        return self._conversions[0](values, uncertainty[:, None])

    def values(self, readings: Array) -> Array:
        """Undo `readings`. Whatever follows a reading is ignored."""
        return self._conversions[1](readings[..., : self._reading(self._symbols, 0).numel()])

    def belief(self, memory: ca.MX) -> list[ca.MX]:
        """Return w, z and the covariance in a memory."""
        w, z, P = self._parts(memory)[1:4]
        return [w, z, ca.reshape(P, w.numel(), w.numel())]

    def bias(self, memory: Any) -> Any:
        """Return that of each state, from a memory of symbols or of numbers."""
        return memory[self._edges[-2] : self._edges[-1]]

    def believe(self, memories: Array) -> None:
        """Change memories (n, ...) so that the next readings are believed, however implausible."""
        memories[:, self._edges[4] : self._edges[5]] = DOUBTS

    def alarmed(self, memory: Array) -> bool:
        """Whether the model does not explain the recent measurements."""
        return bool(memory[0] > _ALARM)

    def estimate(self, memory: Array) -> dict[str, float]:
        """Return the states and disturbances in a memory by name; at first, their prior."""
        case, w = self.model.case, memory[1:] if memory.any() else self.mean
        values = dict(zip(names(case.states + case.disturbances), w.tolist(), strict=False))
        return {name: values[name] for name in values if name not in names(case.past.states)}

    @cached_property
    def function(self) -> ca.Function:
        y, last = ca.MX.sym("y", len(self.sensors)), ca.MX.sym("last", self.augmented.u.numel())
        k, memory = ca.MX.sym("k"), ca.MX.sym("memory", self._edges[-1])
        mean_nis, *_, doubts, shown, trends, wrong, bias = self._parts(memory)
        before = [
            *self.belief(memory),
            last,
            k - 1,
            ca.fmax(mean_nis > _ALARM, _AJAR * wrong),
            bias,
        ]

        doubts = ca.if_else(k > 0, doubts, -1)  # a plant may start outside the prior
        advance = ca.Function.if_else("advance", self.prediction, self._restart())
        *belief, lost = advance(k > 0, *before)
        corrected = self._correction()(*belief, y, k, doubts, trends, wrong)
        w, z, P, nis, doubts, used, left_out, trends = corrected
        if self.unobservable is not None:
            resting = (k > 2 * self.settled) * (mean_nis <= _ALARM) * (1 - lost)
            w, P = self._held(resting, w, P, belief[0], before[2])
        nis = ca.if_else((nis < _OUTLIER) * (1 - lost), nis, _OUTLIER)
        mean_nis += _FORGETTING * (nis - mean_nis) * (used + lost > 0)

        uncertainty = ca.fmin(ca.sqrt(ca.fmax(ca.dot(ca.diag(P), ca.DM(self.weights)), 0)), 1)
        shown = ca.if_else(k > self.settled, shown, uncertainty) if self.settled else uncertainty
        flags = int(Status.UNEXPLAINED) * (mean_nis > _ALARM) + LEFT_OUT * left_out
        if self.learning_rate:
            wrong, bias = self._learnt(wrong, bias, trends, w, (w - belief[0]) * (1 - lost), P)
        after = ca.vertcat(mean_nis, w, z, ca.vec(P), doubts, shown, trends, wrong, bias)
        return ca.Function("kalman", [y, last, k, memory], [self._reading(w, shown), after, flags])

    @cached_property
    def flow(self) -> ca.Function:
        """See `Augmented.flow`."""
        scale = np.append(self.scale[: self.augmented.x.numel()], self.algebraic_scale)
        return self.augmented.flow(scale, self.stiff)

    def _parts(self, memory: ca.MX) -> list[ca.MX]:
        """Return the average NIS, w, z, P, each sensor's doubts, the uncertainty last read, each
        sensor's average innovation, whether the model has been found wrong, and the bias.
        """
        return list(ca.vertsplit(memory, self._edges))

    @property
    def _edges(self) -> list[int]:
        n, n_z = len(self.scale), self.augmented.z.numel()
        n_y, n_x = len(self.sensors), self.augmented.x.numel()
        return list(accumulate([0, 1, n, n_z, n * n, n_y, 1, n_y, 1, n_x]))

    def _learnt(
        self, wrong: ca.MX, bias: ca.MX, trends: ca.MX, w: ca.MX, change: ca.MX, P: ca.MX
    ) -> tuple[ca.MX, ca.MX]:
        """The model is wrong if the innovations keep to one side, or if it takes a disturbance
        outside its declared range to explain them.
        """
        assert self.declared is not None
        beyond = ca.fmax(self.declared[0] - w, w - self.declared[1]) / self.scale
        strained = beyond > _GATE / 2 * ca.sqrt(ca.fabs(ca.diag(P)))
        wrong = ca.logic_or(wrong, ca.sum1(ca.vertcat(ca.fabs(trends) > _LOPSIDED, strained)) > 0)
        real = np.arange(bias.numel()) < self.model.case.past.first
        most = _MOST_BIAS * real * self.scale[: bias.numel()]
        bias += wrong * self.learning_rate * change[: bias.numel()]
        return wrong, ca.fmin(ca.fmax(bias, -most), most)

    def _held(
        self, resting: ca.MX, w: ca.MX, P: ca.MX, predicted: ca.MX, last: ca.MX
    ) -> list[ca.MX]:
        """Give the unobservable combinations back their predicted mean and their last covariance.

        This is Schmidt's consider filter. At rest, all that an extended filter seems to learn of
        them comes from linearising at noisy estimates, and drives them away (Ljung, 1979).
        """
        N = ca.sparsify(ca.DM(self.unobservable))
        S, cross = ca.SX.sym("S", N.size2(), N.size2()), ca.densify(P @ N)
        solve = factorised(S, 0)
        columns = [solve(ca.SX(unit)) for unit in np.eye(N.size2())]
        gain = cross @ ca.Function("inverse", [S], [ca.horzcat(*columns)])(N.T @ cross)
        w = w - resting * self.scale * (gain @ (N.T @ ((w - predicted) / self.scale)))
        return [w, P + resting * gain @ (N.T @ (last - P) @ N) @ gain.T]

    def _restart(self) -> ca.Function:
        """Return the belief before any measurement, with the arguments of `prediction`."""
        arguments, z = self._arguments(), self.model.case.nominal_point.z
        w, _, _, last, k, *_ = arguments
        first = self.augmented.x.numel() + self.augmented.d.numel()
        w = ca.vertcat(self.mean[:first], last, self.mean[first + last.numel() :])
        P = self.covariance + (k >= 0) * ca.DM(np.diag(self.reopening))
        return ca.Function("restart", arguments, [w, ca.MX(ca.DM(z)), P, k >= 0])

    @cached_property
    def prediction(self) -> ca.Function:
        """From (w, z, P, u, k, the alarm, the bias): the belief a sample later, and if it was lost.

        It is lost if the model fails from there, and the filter then restarts.
        """
        augmented, case, n_x = self.augmented, self.model.case, self.augmented.x.numel()
        commanded, (ended, gained) = (
            ca.SX.sym("commanded", augmented.u.numel()),
            augmented.ended(),
        )
        started, point = augmented.started(commanded), augmented.arguments
        start = ca.Function("start", [*point, commanded], [started, self._scaled(started)])
        end = ca.Function("end", point, [ended, self._scaled(ended), gained / self.scale**2])
        rates = ca.diag(1 / self.scale) @ augmented.rates() @ ca.diag(self.scale)
        slopes = ca.Function("slopes", point, [rates])

        w, z, P, last, k, alarmed, bias = arguments = self._arguments()
        w, B = start(w, z, k, last)
        errors = augmented.padded(u=ca.DM([u.error.std for u in case.inputs])) / self.scale
        P = _mapped(P, B, errors**2)
        z = self.settle(w, z, k)
        x_end, z_end = ca.vertsplit(self.flow(w, z, k, 1), [0, n_x, n_x + z.numel()])
        w_end = ca.vertcat(x_end, w[n_x:])
        if case.discrete:
            change = ca.densify(slopes(w, z, k))
        else:
            midway = case.sample_time * slopes((w + w_end) / 2, (z + z_end) / 2, k)
            change = transition(midway, self.halvings) - np.eye(w.numel())
        moved = change @ P
        model_error = _LINEARISATION**2 * ca.sum2(moved * change)
        moved += P
        w, A, variance = end(ca.vertcat(x_end + bias, w[n_x:]), z_end, k)
        variance += (A * A) @ model_error + self.process_noise + alarmed * self.reopening
        P = ca.mac(moved, change.T, moved)
        P = _mapped(P + P.T, A / 2**0.5, variance)

        belief = [w, z_end, P, ca.MX(0)]
        finite = ca.sum1(w) + ca.sum1(z_end) + ca.trace(P) < np.inf
        given = [ca.MX.sym("belief", *part.shape) for part in belief]
        keep = ca.Function("keep", given + arguments, given)
        restart = ca.Function("anew", given + arguments, self._restart()(*arguments))
        checked = ca.Function.if_else("checked", keep, restart)(finite, *belief, *arguments)
        return ca.Function("predict", arguments, checked)

    def _correction(self) -> ca.Function:
        """Return the belief after a measurement, the mean NIS of the readings that were used, each
        sensor's recent implausible readings, how many were used, whether any was left out, and
        the average innovations.
        """
        augmented, scale = self.augmented, ca.diag(self.scale)
        expected, variances = augmented.measured(), ca.SX.sym("variances", len(self.scale))
        C = augmented.slopes(expected) @ scale
        # A sensor that is not linear seems noisier, as long as what it reads is uncertain.
        curvatures = [augmented.slopes(C[i, :].T) @ scale for i in range(C.size1())]
        second_order = ca.vertcat(*(ca.bilin(H * H, variances, variances) / 2 for H in curvatures))
        results = [expected, C.T, second_order + self.sensor_noise]
        sensors = ca.Function("sensors", [*augmented.arguments, variances], results)

        (w, z, P, _, k, *_), y = self._arguments(), ca.MX.sym("y", len(self.sensors))
        doubts, trends, wrong = (ca.MX.sym("kept", size) for size in (y.numel(), y.numel(), 1))
        arguments = [w, z, P, y, k, doubts, trends, wrong]
        z = self.settle(w, z, k)
        expected, gradients, noise = sensors(w, z, k, ca.diag(P))
        jump, doubt = ca.DM((np.arange(w.numel()) < augmented.x.numel()) * self.reopening), 0
        step, nis, used, counts, means = ca.MX.zeros(w.numel()), 0, 0, [], []
        for i, column in enumerate(self.sensors):  # one at a time, which needs no inverse
            c, innovation = gradients[:, i], y[i] - expected[i]
            if period := self.model.case.periods[column]:
                innovation -= period * ca.floor(innovation / period + 0.5)
            cross = ca.densify(P @ c)
            size = ca.sqrt(ca.fmax(ca.dot(c, cross), 0) + noise[i])
            gain, normalised = cross / size, (innovation - ca.dot(c, step)) / size
            read, far = present(y[i]), ca.fabs(normalised) > _GATE
            more = ca.if_else(doubts[i] < 0, DOUBTS + 1, ca.fmin(doubts[i], DOUBTS) + 1)
            counts.append(
                ca.if_else(read, ca.if_else(far, more, ca.fmax(doubts[i] - _PARDON, 0)), doubts[i])
            )
            believed = read * ca.logic_or(1 - far, counts[-1] > DOUBTS)
            jumps = innovation**2 / (ca.dot(c * c, jump) + noise[i])
            doubt = ca.fmax(doubt, ca.if_else((read - believed) * (jumps < _WILD**2), jumps, 0))
            gain, normalised, used = (
                believed * gain,
                ca.if_else(believed, normalised, 0),
                used + believed,
            )
            step, P = step + gain * normalised, ca.mac(-gain, gain.T, P)
            nis += normalised**2
            bounded = ca.fmin(ca.fmax(normalised, -_GATE), _GATE)
            means.append(trends[i] + believed * _SLOW * (bounded - trends[i]))
        w += self.scale * step

        # An estimate beyond a limit is projected back, and takes along what is correlated with it.
        lower, upper = self.lower, self.upper
        if self.declared is not None:
            lower, upper = (
                ca.if_else(wrong, *both) for both in zip(self.declared, (lower, upper), strict=True)
            )
        excess = (w - ca.fmin(ca.fmax(w, lower), upper)) / self.scale
        w -= self.scale * (P @ (excess / (ca.fabs(ca.diag(P)) + 1e-300)))
        w = ca.if_else(w < lower, lower, ca.if_else(w > upper, upper, w))

        # A reading that was left out may be true, in which case the states have jumped.
        P = _mapped(P, ca.MX.eye(w.numel()), doubt / 4 * jump)
        left_out = used < ca.sum1(present(y))
        results = [w, z, P, nis / ca.fmax(used, 1), ca.vertcat(*counts), used, left_out]
        return ca.Function("correct", arguments, [*results, ca.vertcat(*means)])

    def _arguments(self) -> list[ca.MX]:
        """Return symbols for w, z, P, the last input, k, the alarm and the bias."""
        n, augmented = len(self.scale), self.augmented
        shapes = (
            (n, 1),
            augmented.z.shape,
            (n, n),
            augmented.u.shape,
            (1, 1),
            (1, 1),
            augmented.x.shape,
        )
        return [ca.MX.sym("argument", *shape) for shape in shapes]

    def _scaled(self, values: ca.SX) -> ca.SX:
        return ca.diag(1 / self.scale) @ self.augmented.slopes(values) @ ca.diag(self.scale)

    def _reading(self, w: ca.SX | ca.MX, uncertainty: ca.SX | ca.MX | float) -> ca.SX | ca.MX:
        return ca.vertcat(on_circle(w[self._read], self.periods), uncertainty)

    @cached_property
    def augmented(self) -> Augmented:
        return Augmented(self.model.case, self.sensors)

    @cached_property
    def settle(self) -> ca.Function:
        return self.augmented.settle(self.algebraic_scale)

    @property
    def _symbols(self) -> ca.SX:
        return ca.vertcat(self.augmented.x, self.augmented.d)

    @cached_property
    def _read(self) -> list[int]:
        case, n_x = self.model.case, len(self.model.case.states)
        return [*range(n_x), *(n_x + i for i, d in enumerate(case.disturbances) if d.varies)]

    @cached_property
    def decoded(self) -> ca.Function:
        """From a reading, the states and then the disturbances."""
        reading = ca.SX.sym("reading", self._reading(self._symbols, 0).numel())
        values = ca.SX(self.mean[: self._symbols.numel()])
        values[self._read] = off_circle(reading, self.periods)
        return ca.Function("decode", [reading], [values])

    @cached_property
    def _conversions(self) -> tuple[Rowwise, Rowwise]:
        uncertainty, values = ca.SX.sym("uncertainty"), self._symbols
        encode = ca.Function("encode", [values, uncertainty], [self._reading(values, uncertainty)])
        return Rowwise(encode), Rowwise(self.decoded)


def _mapped(P: ca.MX, matrix: ca.MX, variances: ca.MX) -> ca.MX:
    """Return the covariance after a sparse linear map, with independent noise added."""
    if matrix.is_triu() and matrix.is_tril():
        diagonal = ca.densify(ca.diag(matrix))
        P = P * (diagonal @ diagonal.T)
    else:
        P = ca.densify(matrix @ P @ matrix.T)
    P[ca.Sparsity.diag(P.size1())] = ca.diag(ca.diag(P) + variances)
    return P
