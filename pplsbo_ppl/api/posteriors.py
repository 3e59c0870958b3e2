"""A calibration's posterior, kept as plain data so that quick commands need not sample it.

A study that takes one as its uncertain inputs keeps a copy. It therefore stays as it is while the
calibration goes on, and opens where the calibration's folder is absent.
"""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from pplsbo_ppl.api.study import Study
from pplsbo_ppl.problem.uncertain import Uncertain
from pplsbo_ppl.run.progress import say
from pplsbo_ppl.store import schema
from pplsbo_ppl.store.database import FILE_NAME
from pplsbo_ppl.store.store import Store
from pplsbo_ppl.surrogate.settings import absence

POSTERIORS = "posteriors"  # in the table `study`: the copies, by their folders as written
_CACHED = "posterior_variables"


class Sampled(NamedTuple):
    """A calibration's posterior, as `Study.posterior` gave it."""

    variables: dict[str, Uncertain]
    warning: str  # the reasons to distrust it, if any


class Posteriors:
    """The posteriors that a study file in `home` names, for its study in `results`.

    With `renew`, they are taken from the calibrations again.
    """

    def __init__(self, home: Path, results: Path, renew: bool = False) -> None:
        self._home, self._results, self._renew = home, results, renew
        self._copies: dict[str, Any] = {}

    def variables(self, written: Any) -> dict[str, Uncertain]:
        """Return the parameters of the calibration at the path `written`."""
        if not isinstance(written, str):
            raise TypeError(
                f'posterior must name a folder, such as "fit/study.results", not {written!r:.80}.'
            )
        if written not in self._copies:
            self._copies[written] = self._kept(written) or self._taken(written)
        return _read(self._copies[written]["variables"])

    def keep(self, store: Store) -> None:
        """Store the copies, unless the study has them already."""
        if store.commits and store.study.get(POSTERIORS, {}) != self._copies:
            with store.writing() as connection:
                schema.write_value(connection, "study", POSTERIORS, self._copies)
            store.study[POSTERIORS] = dict(self._copies)

    def outdated(self) -> list[str]:
        """Return the paths of the calibrations that have changed since their copies were made."""
        changed = []
        for written, copy in self._copies.items():
            with suppress(OSError, ValueError):
                if _basis(self._calibration(written)) != copy["basis"]:
                    changed.append(written)
        return changed

    def _kept(self, written: str) -> Any:
        if self._renew or not (self._results / FILE_NAME).is_file():
            return None
        with suppress(FileNotFoundError):  # it was never started
            return Store(self._results, create=False).study.get(POSTERIORS, {}).get(written)
        return None

    def _taken(self, written: str) -> dict[str, Any]:
        calibration = self._calibration(written)
        basis = _basis(calibration)
        if (posterior := cached_posterior(calibration)) is None:
            say(f"Sampling the posterior of {written}…")
            posterior = fit_posterior(calibration)
        if posterior.warning:
            warnings.warn(f"The calibration in {written}: {posterior.warning}", stacklevel=2)
        return {"basis": basis, "variables": _written(posterior.variables)}

    def _calibration(self, written: str) -> Study:
        """Open a results folder, that of a study file, or that of a folder's study.toml."""
        path = self._home / Path(written.replace("{study}", ".")).expanduser()
        if path.suffix == ".toml":
            path = path.with_suffix(".results")
        elif not (path / FILE_NAME).is_file() and (path / "study.toml").is_file():
            path /= "study.results"
        if not (path / FILE_NAME).is_file():
            raise ValueError(
                f"There is no study in {path}. Run the calibration first, and name its results "
                "folder, starting from the study file's own."
            )
        study = Study.open(path)
        if not study._formulation.observed:
            raise ValueError(f"The study in {path} has no observed data, so it has no posterior.")
        return study


def fit_posterior(calibration: Study) -> Sampled:
    """Return `posterior()`, and leave it in the study's cache. This loads JAX."""
    basis = _basis(calibration)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        variables = calibration.posterior()
    warning = " ".join(str(each.message) for each in caught if each.category is UserWarning)
    if not absence(calibration._proposer.settings.surrogate):
        with suppress(OSError), calibration._store.writing() as connection:  # it may be read-only
            schema.write_cache(connection, _CACHED, basis, [_written(variables), warning])
    return Sampled(variables, warning)


def cached_posterior(calibration: Study) -> Sampled | None:
    """Return what `fit_posterior` left, unless the problem or its results have changed since."""
    basis = _basis(calibration)
    with calibration._store.reading() as connection:
        data = schema.read_cache(connection, _CACHED, basis)
    return None if data is None else Sampled(_read(data[0]), data[1])


def _basis(calibration: Study) -> str:
    """Return a fingerprint of what a posterior is made from."""
    trials = (entry.trial for entry in calibration._store.current())
    results = [[t.id, t.outputs] for t in trials if t._is_whole and not t.excluded]
    return f"{calibration._proposer.tag}-{schema.fingerprint(results)}"


def _written(variables: Mapping[str, Uncertain]) -> dict[str, Any]:
    return {name: variable.to_data() for name, variable in variables.items()}


def _read(data: Mapping[str, Any]) -> dict[str, Uncertain]:
    return {name: Uncertain.from_data(each) for name, each in data.items()}
