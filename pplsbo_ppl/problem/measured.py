"""Test data: as a user gives them, and as a calibration lays them against its simulator."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, reduce
from typing import Any, NamedTuple, Self

import numpy as np

from pplsbo_ppl.errors import suggest
from pplsbo_ppl.problem.checks import finite_number, is_missing, is_number, valid_name
from pplsbo_ppl.problem.context_scope import in_case
from pplsbo_ppl.problem.declaration import Declaration
from pplsbo_ppl.problem.distributions import Distribution
from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.initial import LatinHypercube
from pplsbo_ppl.problem.labels import labelled
from pplsbo_ppl.problem.limits import MAX_OUTPUTS, check_limit
from pplsbo_ppl.problem.priors import PriorTerm, Scores, noise_term, read_priors
from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.problem.scope import Scope
from pplsbo_ppl.problem.shapes import SCALAR, Shape, described, leaves, list_shape, wholes

MISFIT = "misfit"  # the objective of a calibration
_DEEPEST = 4  # levels of lists and dicts
_PLAN_SPREAD = 1.2  # of the initial design, over that of the priors
_TWO = Expression.number(2.0)


class Measured:
    """What was measured of one output of the simulator, with independent normal noise.

    values: a number, a list or a dict, as the simulator returns the output. With cases, a dict
        from cases to those. None or NaN is a gap.
    sd: the noise's standard deviation. It is a number, a list or dict with one for each value, a
        share of each value such as "4%", or a prior distribution from which one sd is learnt.
        With cases, it may be a dict from cases to any of those.
    """

    def __init__(self, values: Any, sd: Any = None) -> None:
        if sd is None:
            raise TypeError(
                "Measured needs sd=, the standard deviation of the noise: a number, a list, a "
                "share such as '4%', or a prior such as dist.HalfNormal(10) if it is not known."
            )
        self.values = _read_values(values, 0)
        check_limit(len(leaves(self.values)), MAX_OUTPUTS, "measured values")
        self.sd = _read_sd(sd, self.values)

    def to_data(self) -> dict[str, Any]:
        """Return the arguments as plain data."""
        return {"values": self.values, "sd": _as_data(self.sd)}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Measured) and self.to_data() == other.to_data()

    def __hash__(self) -> int:
        return hash(tuple(leaves(self.values).values()))

    def __repr__(self) -> str:
        return f"Measured({self.values!r}, sd={_as_data(self.sd)!r})"


class Series(NamedTuple):
    """The data of one output in one case, without their gaps."""

    name: str  # of the output
    label: str  # the same with the case, such as `oh.shot1`
    case: int
    keys: Shape  # (p,) of the entries that were measured
    values: np.ndarray  # (p,)
    sd: np.ndarray  # (p,) or ones, if it is learnt
    noise: int  # its place among the learnt deviations, or -1
    shapes: Mapping[str, Shape]  # that the simulator must return, by what follows the name


class Observed:
    """A calibration's data, and the priors of its parameters and of the noise that it learns."""

    def __init__(self, measured: Mapping[str, Measured], declared: Declaration) -> None:
        self.measured, self.priors = dict(measured), read_priors(declared)
        self._cases = [str(name) for name in declared.cases.names] if declared.cases else []
        self._declared = declared
        self.noises: dict[str, Distribution] = {}
        self.series: list[Series] = []
        for name, each in measured.items():
            try:
                self.series += self._series(name, each)
            except (TypeError, ValueError) as error:
                raise type(error)(f"observed {name!r}: {error}") from None
        check_limit(sum(len(each.keys) for each in self.series), MAX_OUTPUTS, "measured values")
        for case in sorted({*range(len(self._cases))} - {each.case for each in self.series}):
            raise ValueError(
                f"Nothing was observed in the case {self._cases[case]!r}. Give it data, or "
                "remove it."
            )
        for name in filter(declared.given.__contains__, self.noises):
            raise ValueError(f"{name!r} is the noise that is learnt; rename that variable.")

    @classmethod
    def read(cls, given: Any, declared: Declaration) -> Self:
        if not isinstance(given, Mapping) or not given:
            raise TypeError(
                "observed must be a dict from outputs to their data, such as "
                f"{{'strain': pb.Measured(values, sd=0.1)}}, not {given!r:.80}."
            )
        for name, each in given.items():
            if not isinstance(each, Measured):
                raise TypeError(
                    f"observed {valid_name(name, 'an observed output')!r} must be "
                    f"pb.Measured(values, sd=...), not {each!r:.80}."
                )
        return cls({valid_name(n, "an observed output"): m for n, m in given.items()}, declared)

    def to_data(self) -> dict[str, Any]:
        return {name: each.to_data() for name, each in self.measured.items()}

    @staticmethod
    def from_data(data: Mapping[str, Any]) -> dict[str, Measured]:
        """Return what `read` takes."""
        return {name: Measured(**arguments) for name, arguments in data.items()}

    @cached_property
    def shapes(self) -> dict[str, Shape]:
        """What the data show of the outputs' shapes: the longest, and that in each case."""
        shapes: dict[str, Shape] = {}
        for each in self.series:
            for part, shape in each.shapes.items():
                shapes[each.name + part] = max(shapes.get(each.name + part, ()), shape, key=len)
                shapes[each.label + part] = shape
        return shapes

    @cached_property
    def scores(self) -> Scores:
        """The priors, as a map from standard normal scores."""
        return Scores.of(self.priors, self.noises)

    def misfit(self, scope: Scope) -> Expression:
        """Return -2 log posterior, up to a constant. The `scope` must know `shapes`.

        With normal priors it is the sum of the squared residuals and scores. A noise that is
        learnt is integrated out.
        """
        squares: dict[int, list[Expression]] = {}
        for each in self.series:
            squares.setdefault(each.noise, []).extend(_squares(each, scope))
        terms = squares.get(-1, [])
        for place, prior in enumerate(self.noises.values()):
            count = sum(len(each.keys) for each in self.series if each.noise == place)
            terms.append(noise_term(_total(squares[place]), count, prior))
        return _total([*terms, PriorTerm.of(self.priors, self._declared)])

    def plan(self, region: Region, rng: np.random.Generator) -> np.ndarray:
        """Return the initial design: the priors' medians, and an even sample of the priors."""
        from scipy.special import ndtri

        size = max(region.dim + 1, 4 if self._cases else 7)
        even = LatinHypercube(size, orthogonal=True).generate(region.dim, rng)
        scores = np.zeros((1 + size, self.scores.dim))
        scores[1:, : region.dim] = _PLAN_SPREAD * ndtri(0.02 + 0.96 * even)
        return self.scores.designs(scores)

    def __repr__(self) -> str:
        return repr(self.measured)

    def _series(self, name: str, measured: Measured) -> Iterator[Series]:
        if not self._cases:
            parts = [(0, name, measured.values, measured.sd, name)]
        else:
            parts = self._by_case(name, measured)
        is_empty = True
        for case, label, values, sd, owner in parts:
            entries, noise = leaves(values), -1
            present = {key: value for key, value in entries.items() if value is not None}
            if not present:
                continue
            if isinstance(sd, Distribution):
                self.noises[f"{owner}_sd"] = sd
                sd, noise = 1.0, list(self.noises).index(f"{owner}_sd")
            numbers, sds = np.array([*present.values()]), _deviations(entries, sd)
            yield Series(name, label, case, tuple(present), numbers, sds, noise, _shapes(values))
            is_empty = False
        if is_empty:
            raise ValueError("Every value is a gap. Leave it out.")

    def _by_case(self, name: str, measured: Measured) -> list[tuple[int, str, Any, Any, str]]:
        """List each case's number, label, values and sd, and whose noise a prior is for."""
        values, sd = measured.values, measured.sd
        whole = (wholes(name) or [name])[-1]  # the output's own name, without any entry
        if not isinstance(values, dict) or name.removeprefix(f"{whole}.") in self._cases:
            raise ValueError(
                "The problem has cases, so give the output's own name a dict by case, as in "
                f"{{{whole!r}: pb.Measured({{{self._cases[0]!r}: [...]}}, sd=...)}}."
            )
        is_by_case = isinstance(sd, dict) and not sd.keys().isdisjoint(self._cases)
        for case in (*values, *(sd if is_by_case else ())):
            if case not in self._cases:
                raise ValueError(f"There is no case {case!r}. {suggest(case, self._cases)}")
        parts = []
        for case, own in values.items():
            label = in_case(name, case)
            if is_by_case and own is not None and sd.get(case) is None:
                raise ValueError(f"sd has nothing for the case {case!r}.")
            noise = (sd.get(case), label) if is_by_case else (sd, name)
            parts.append((self._cases.index(case), label, own, *noise))
        return parts


def _shapes(values: Any) -> dict[str, Shape]:
    """Return the shapes that these data demand of an output, by what follows its name.

    A list must be as long as the data. A dict may have more keys, so each is taken alone.
    """
    if not isinstance(values, dict):
        entries = leaves(values)
        return {"": tuple(entries)} if any(v is not None for v in entries.values()) else {}
    return {
        f".{key}{part}": shape
        for key, own in values.items()
        for part, shape in _shapes(own).items()
    }


def _squares(series: Series, scope: Scope) -> Iterator[Expression]:
    """Yield the sum of the squared residuals for each of its `shapes`."""
    if any(map(scope.defines, (series.name, *wholes(series.name), MISFIT))):
        taken = MISFIT if scope.defines(MISFIT) else series.name
        raise ValueError(
            f"{taken!r} is a variable or a formula. In a calibration, 'misfit' is reserved, and "
            "what is observed must be an output that the simulator returns."
        )
    known = {key: place for place, key in enumerate(series.keys)}
    for part, shape in series.shapes.items():
        output = scope.resolved(Expression.named(series.label + part))
        if output.shape != shape:
            raise ValueError(
                f"The output {series.label + part!r} has {described(output.shape)}, but its data "
                f"have {described(shape)}."
            )
        places = [place for place, key in enumerate(shape) if part + key in known]
        own = [known[part + shape[place]] for place in places]
        taken_shape = SCALAR if shape == SCALAR else list_shape(len(places))
        values, sd = (
            Expression("number", tuple(each[own].tolist()), shape=taken_shape)
            for each in (series.values, series.sd)
        )
        difference = Expression.applied("-", output.take(places, taken_shape), values)
        residual = Expression.applied("/", difference, sd)
        yield Expression("reduce", "sum", (Expression.applied("**", residual, _TWO),))


def _total(terms: Sequence[Expression]) -> Expression:
    return reduce(lambda left, right: Expression.applied("+", left, right), terms)


def _deviations(values: Mapping[str, float | None], sd: Any) -> np.ndarray:
    """Return the sd of each of `values` that is no gap. They are keyed as `leaves` keys them."""
    present = {key: value for key, value in values.items() if value is not None}
    if isinstance(sd, str):
        if zeros := [key for key, value in present.items() if value == 0]:
            raise ValueError(
                f"The value{_at(zeros[0])} is 0, so {sd} of it would be no noise at all. Give sd "
                "as a list, with a floor, such as 0.04 * abs(values) + 5."
            )
        return _share(sd) * np.abs(list(present.values()))
    if not isinstance(sd, list | dict):
        return np.full(len(present), sd)
    each = leaves(sd)
    if each.keys() != values.keys() and each.keys() != present.keys():
        raise ValueError(f"The values have {described(values)}, but sd has {described(each)}.")
    for key in present:
        if not isinstance(each[key], float):
            raise ValueError(f"The value{_at(key)} needs a number for its sd.")
        if each[key] <= 0:
            raise ValueError(f"The sd{_at(key)} must be above zero, not {each[key]}.")
    return np.array([each[key] for key in present])


def _at(key: str) -> str:
    return f" at {key.lstrip('.')}" if key else ""


def _unpacked(given: Any) -> Any:
    """Turn an array, a Series or a DataFrame into lists and dicts."""
    if hasattr(given, "columns"):
        return {name: list(column) for name, column in given.items()}
    if (named := labelled(given)) is not None:
        return named
    return given.tolist() if hasattr(given, "tolist") else given


def _read_values(given: Any, depth: int) -> Any:
    """Return floats, with None for gaps, in lists and dicts."""
    check_limit(depth, _DEEPEST, "levels of lists and dicts among the measured values")
    if isinstance(size := getattr(given, "size", 0), int):
        check_limit(size, MAX_OUTPUTS, "measured values")
    given = _unpacked(given)
    if isinstance(given, Mapping | list | tuple | range):
        check_limit(len(given), MAX_OUTPUTS, "measured values")
        if not len(given):
            raise ValueError("A list or dict of measured values is empty. Leave it out.")
        if isinstance(given, Mapping):
            return {str(key): _read_values(part, depth + 1) for key, part in given.items()}
        return [_read_values(part, depth + 1) for part in given]
    if _is_gap(given):
        return None
    if not is_number(given):
        raise TypeError(
            f"A measured value must be a number, or None or NaN for a gap, not {given!r:.80}."
        )
    return finite_number(given, "A measured value")


def _read_sd(given: Any, values: Any) -> Any:
    if isinstance(given, str):
        _share(given)
        return given.strip()
    if _is_distribution(given, values):
        return _read_prior(given)
    given = _unpacked(given)
    if isinstance(given, Mapping):
        parts = values if isinstance(values, dict) else {}
        return {
            str(key): None if _is_gap(part) else _read_sd(part, parts.get(str(key)))
            for key, part in given.items()
        }
    if isinstance(given, list | tuple):
        try:
            return _read_values(given, 0)
        except (TypeError, ValueError):
            raise TypeError(f"A list for sd must hold numbers, not {given!r:.80}.") from None
    if (sd := finite_number(given, "sd")) <= 0:
        raise ValueError(f"sd must be above zero, not {given}.")
    return sd


def _is_gap(value: Any) -> bool:
    return is_missing(value) or (is_number(value) and value != value)


def _is_distribution(given: Any, values: Any) -> bool:
    """Tell a prior, which may be written as {"HalfNormal": [1]}, from a dict of deviations."""
    if isinstance(given, Mapping):
        is_keyed_alike = isinstance(values, dict) and not values.keys().isdisjoint(map(str, given))
        return len(given) == 1 and not is_keyed_alike
    return isinstance(given, Distribution) or hasattr(given, "log_prob")


def _read_prior(given: Any) -> Distribution:
    try:
        prior = Distribution.read(given)
    except (TypeError, ValueError) as error:
        raise type(error)(f"sd: {error}") from None
    least = prior.at(np.array(-6.0))
    if np.ndim(least) or not least > 0:
        raise ValueError(
            f"A prior for sd must be that of one number above zero, such as HalfNormal or "
            f"LogNormal, not {prior.to_data()!r:.80}."
        )
    return prior


def _share(text: str) -> float:
    """Return 0.04 for "4%"."""
    with suppress(ValueError):
        if text.strip().endswith("%") and 0 < (percent := float(text.strip()[:-1])) < math.inf:
            return percent / 100
    raise ValueError(f"As text, sd must be a share above zero, such as '4%', not {text!r:.80}.")


def _as_data(sd: Any) -> Any:
    if isinstance(sd, dict):
        return {key: _as_data(part) for key, part in sd.items()}
    return sd.to_data() if isinstance(sd, Distribution) else sd
