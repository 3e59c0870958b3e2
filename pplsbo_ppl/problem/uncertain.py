"""Inputs that the designer does not choose, and their values at independent normal scores."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from pplsbo_ppl.problem.distributions import REACH, Distribution
from pplsbo_ppl.problem.mixture import Mixture
from pplsbo_ppl.problem.shapes import names_of
from pplsbo_ppl.problem.variables import Real, Variable, read_size

_WIDEST = 1000  # the most that a column may span, over the middle two thirds of its values


class Joint(NamedTuple):
    """A variable's place among those that are drawn together."""

    mixture: Mixture  # of the scores of all their entries
    columns: tuple[int, ...]  # this variable's own


@dataclass(frozen=True, init=False, repr=False)
class Uncertain(Real):
    """An input that is drawn from a distribution, such as a load or a material's strength.

    distribution: a continuous one of NumPyro's, such as `dist.Normal(100, 10)`.
    size: the length of a vector of independent values, unless the distribution has one.
    existing: the value that it had in the trials that a study stored without it.

    In a calibration it is a parameter to fit, and the distribution is its prior. Its bounds only
    scale the models' inputs: it can take any value in its support.
    """

    base: Distribution = None  # type: ignore[assignment]  # what turns its scores into values
    joint: Joint | None = None  # without it, those scores are standard normal

    def __init__(
        self,
        distribution: Any,
        *,
        size: int | None = None,
        existing: Any = None,
        formerly: str | Sequence[str] | None = None,
    ) -> None:
        if size is not None:
            size = read_size(size)
        self._set(Distribution.read(distribution).sized(size), None, existing, formerly)

    @classmethod
    def jointly(
        cls, priors: Mapping[str, "Uncertain"], weights: Any, means: Any, covariances: Any
    ) -> dict[str, Self]:
        """Return variables that are drawn together, from a Gaussian mixture in the priors' scores.

        The mixture has a dimension for each entry of the priors, in order. Any of the variables
        can be left out of a problem, or go into it under another name.
        """
        given = [prior.distribution for prior in priors.values()]
        ends = np.cumsum([0] + [each.size or 1 for each in given]).tolist()
        dim = Mixture.read(weights, means, covariances).dim
        if dim != ends[-1]:
            raise ValueError(f"The mixture has {dim} dimensions, but the priors have {ends[-1]}.")
        # A multivariate normal's scores become those of its entries, each taken alone.
        mixing, bases = np.eye(dim), []
        for each, start, stop in zip(given, ends, ends[1:], strict=False):
            if each.correlated:
                spreads = np.linalg.norm(each.factor, axis=1)
                mixing[start:stop, start:stop] = each.factor / spreads[:, None]
                each = Distribution.read({"Normal": [each.at(np.zeros(stop - start)), spreads]})
            bases.append((each, tuple(range(start, stop))))
        means, covariances = np.asarray(means) @ mixing.T, mixing @ covariances @ mixing.T
        mixture = Mixture.read(weights, means, covariances)
        return {
            name: cls._made(base, Joint(mixture, columns))
            for name, (base, columns) in zip(priors, bases, strict=True)
        }

    @classmethod
    def from_data(cls, data: Mapping[str, Any], existing: Any = None, formerly: Any = None) -> Self:
        """Return the variable that `to_data` described."""
        joint = None
        if "mixture" in data:
            joint = Joint(Mixture.read(**data["mixture"]), tuple(data["columns"]))
        return cls._made(Distribution.read(data["distribution"]), joint, existing, formerly)

    def to_data(self) -> dict[str, Any]:
        data: dict[str, Any] = {"distribution": self.base.to_data()}
        if self.joint:
            data |= {"mixture": self.joint.mixture.to_data(), "columns": list(self.joint.columns)}
        return data

    @property
    def distribution(self) -> Distribution:
        """The distribution that it was given, with the variable's size."""
        if self.joint:
            raise ValueError(
                "A variable from a calibration's posterior is drawn together with the others, so "
                "it can only be an uncertain input of a design study. To learn from more data, "
                "calibrate the first priors against all the data, with each experiment as a case."
            )
        return self.base

    def entries(self) -> list[Self]:
        if self.size is None:
            return [self]
        bases = self.base.entries()
        if not self.joint:
            made = {base: self._made(base, None) for base in set(bases)}
            return [made[base] for base in bases]
        mixture, columns = self.joint
        pairs = zip(bases, columns, strict=True)
        return [self._made(base, Joint(mixture, (column,))) for base, column in pairs]

    def at(self, scores: Any) -> np.ndarray:
        """Return the values of a single entry, taken alone, at these scores."""
        scores = np.asarray(scores, dtype=float)
        if self.joint:
            scores = self.joint.mixture.marginal(self.joint.columns).at(scores[..., None])[..., 0]
        return self.base.at(scores)

    def contains(self, value: Any) -> bool:
        low, high = self.base.support
        return bool(low <= value <= high and (value > 0 or not self.log))

    @classmethod
    def _made(
        cls, base: Distribution, joint: Joint | None, existing: Any = None, formerly: Any = None
    ) -> Self:
        made = cls.__new__(cls)
        made._set(base, joint, existing, formerly)
        return made

    def _set(self, base: Distribution, joint: Joint | None, existing: Any, formerly: Any) -> None:
        vars(self).update(base=base, joint=joint, existing=existing, formerly=formerly)
        vars(self).update(size=base.size, log=base.log, step=None, scatter=None)
        if base.size:
            low, high = zip(*((entry.low, entry.high) for entry in self.entries()), strict=True)
            vars(self).update(low=low, high=high)
            return
        with np.errstate(all="ignore"):
            values = self.at([-REACH, -1, 1, REACH])
            low, lower, upper, high = np.log(values) if base.log else values
        if not (math.isfinite(low) and math.isfinite(high)):
            raise ValueError(f"{base} reaches values that are too large or too small for a float.")
        if lower == upper:
            raise ValueError(f"{base} has next to no spread. Give a number in its place.")
        if high - low > _WIDEST * (upper - lower) and not joint:
            raise ValueError(
                f"The tails of {base} reach from {values[0]:.3g} to {values[-1]:.3g}, too far for "
                "a model of the simulator to follow. Use lighter tails, or a TruncatedNormal."
            )
        vars(self).update(low=float(values[0]), high=float(values[-1]))

    def __str__(self) -> str:
        if self.joint:
            return f"uncertain, from a calibration with the prior {self.base}"
        return f"uncertain, {self.base}"

    def __repr__(self) -> str:
        size = f", size={self.size}" if self.size else ""
        return f"Uncertain({'the posterior of ' if self.joint else ''}{self.base}{size})"


class _Block(NamedTuple):
    """One declared variable's entries, and their scores' columns."""

    names: tuple[str, ...]
    columns: slice
    distribution: Distribution


class Uncertainty:
    """All that is random in a problem, as a function of `dim` independent standard normal scores.

    It is false if nothing is. The scores of the uncertain entries, `names`, come before those of
    the entries that have scatter, `scattered`. `labels` are both.
    """

    def __init__(self, uncertain: Mapping[str, Uncertain], scattered: Mapping[str, Real]) -> None:
        self.labels: tuple[str, ...] = ()
        self._inputs = [self._add(name, each.base) for name, each in uncertain.items()]
        self.names: tuple[str, ...] = self.labels
        self._scatters = [self._add(name, each.scatter) for name, each in scattered.items()]
        self.scattered: tuple[str, ...] = self.labels[len(self.names) :]
        self.dim = len(self.labels)
        self._mixtures = _mixtures([each.joint for each in uncertain.values()], self._inputs)
        built = [entry for each in scattered.values() for entry in each.as_built()]
        # Scatter that is rarer than the bounds allow for still leaves a positive variable positive.
        self._floors = [entry.low / 10 if entry.low > 0 else -math.inf for entry in built]

    @classmethod
    def among(cls, variables: Mapping[str, Variable]) -> Self:
        """Return the uncertainty of these variables, as they were declared."""
        return cls(
            {name: v for name, v in variables.items() if isinstance(v, Uncertain)},
            {name: v for name, v in variables.items() if isinstance(v, Real) and v.scatter},
        )

    def __bool__(self) -> bool:
        return bool(self.dim)

    def values(self, drawn: Mapping[str, Any], scores: Any) -> dict[str, np.ndarray]:
        """Return the uncertain entries, and the scattered ones as built, at scores (…, dim).

        drawn: the scattered entries as drawn. They broadcast against the scores' leading axes.
        """
        scores = np.array(scores, dtype=float)
        for mixture, columns in self._mixtures:
            scores[..., columns] = mixture.at(scores[..., columns])
        values: dict[str, np.ndarray] = {}
        for names, own, distribution in self._inputs + self._scatters:
            found = np.moveaxis(distribution.at(scores[..., own]), -1, 0)
            values.update(zip(names, found, strict=True))
        for name, floor in zip(self.scattered, self._floors, strict=True):
            values[name] = np.maximum(np.asarray(drawn[name], dtype=float) + values[name], floor)
        return values

    def scores(
        self, values: Mapping[str, Any], drawn: Mapping[str, Any] | None = None
    ) -> np.ndarray:
        """Invert `values`: return a score for each of `names`, or given `drawn`, of `labels`."""
        given = [np.asarray(values[name], dtype=float) for name in self.names]
        blocks = self._inputs
        if drawn is not None:
            given += [np.subtract(values[name], drawn[name]) for name in self.scattered]
            blocks = self._inputs + self._scatters
        if not given:
            return np.empty((*np.shape(next(iter(values.values()), 0)), 0))
        scores = np.stack(np.broadcast_arrays(*given), axis=-1).astype(float)
        for _, own, distribution in blocks:
            scores[..., own] = distribution.scores(scores[..., own])
        for mixture, columns in self._mixtures:
            scores[..., columns] = mixture.scores(scores[..., columns])
        return scores

    def _add(self, name: str, distribution: Distribution) -> _Block:
        names, first = names_of(name, distribution.size), len(self.labels)
        self.labels += names
        return _Block(names, slice(first, len(self.labels)), distribution)


def _mixtures(joints: list[Joint | None], blocks: list[_Block]) -> list[tuple[Mixture, list[int]]]:
    """Return the mixture of each group that is drawn together, with its scores' columns."""
    groups: dict[Mixture, dict[int, tuple[str, int]]] = {}
    for joint, block in zip(joints, blocks, strict=True):
        if joint is None:
            continue
        group = groups.setdefault(joint.mixture, {})
        for place, (name, own) in enumerate(zip(block.names, joint.columns, strict=True)):
            if own in group:
                raise ValueError(
                    f"{group[own][0]!r} and {name!r} are the same parameter of a calibration. "
                    "Declare it once."
                )
            group[own] = name, block.columns.start + place
    return [
        (mixture.marginal(list(group)), [column for _, column in group.values()])
        for mixture, group in groups.items()
    ]
