"""An OpenMDAO driver. It states the model's problem as a study, with the model as its simulator."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pplsbo_ppl.api.study import Study
from pplsbo_ppl.errors import import_extra
from pplsbo_ppl.integrations.statement import goals, limits
from pplsbo_ppl.problem.declaration import RESERVED
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.variables import Integer, Real
from pplsbo_ppl.run.outcome import Failure, Mismatch, Retry, Stop

if TYPE_CHECKING:
    import openmdao.api as om
    from openmdao.core import driver as core
else:
    om = import_extra("openmdao.api", "openmdao")
    core = import_extra("openmdao.core.driver", "openmdao")

__all__ = ["PPLSDriver"]

_OF_STUDY = "path seed method latent_dim acquisition inference init noisy surrogate".split()  # noqa: SIM905
_OF_RUN = ["target", "patience", "headroom", "retries", "progress"]
_CONVERGED = 1e-6  # a residual this small will do, though a solver aims at 1e-10 by default

Meta = Mapping[str, Any]  # what OpenMDAO knows of a design variable or a response


class PPLSDriver(core.Driver):
    """Needs no derivatives. `run_driver` leaves the model at the best design, or the front's first.

    The options are `budget`, `equality_tolerance`, `failure_values`, and those of `Study` and
    `Study.optimize` apart from parallel workers. Afterwards `study` holds the trials, and `stop`
    says why the run ended.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        for feature in (
            "optimization",
            "inequality_constraints",
            "equality_constraints",
            "two_sided_constraints",
            "linear_constraints",
            "multiple_objectives",
        ):
            self.supports[feature] = True
        self.supports["distributed_design_vars"] = False
        self.supports._read_only = True
        self.study: Study | None = None
        self.stop: Stop | None = None
        self._solved: Mapping[str, Any] | None = None  # the design whose solution the model holds
        self._failure = ""  # why the latest run of the model failed, if it did

    def _declare_options(self) -> None:
        declare = self.options.declare
        declare("budget", 100, desc="Designs to evaluate over the study's whole life")
        declare(
            "equality_tolerance",
            1e-3,
            types=(int, float),
            desc="How far an equality constraint may be missed, after its scaling",
        )
        declare("failure_values", None, desc="As for pplsbo_ppl.Problem")
        for name in (*_OF_STUDY, *_OF_RUN):
            owner = "Study" if name in _OF_STUDY else "Study.optimize"
            declare(name, None, recordable=name != "surrogate", desc=f"As for pplsbo_ppl.{owner}")

    def _get_name(self) -> str:
        return "PPLS"

    def run(self) -> bool:
        """Return True if it found no feasible design or could not go on, as OpenMDAO has it."""
        if self._problem().comm.size > 1:
            raise ValueError("PPLSDriver runs in one process, so start it without MPI.")
        self.result.reset()
        self.iter_count, self._solved = 0, None
        self._check_for_missing_objective()
        self._check_for_invalid_desvar_values()
        self.study = study = Study(self._statement(), **self._chosen(_OF_STUDY))
        try:
            self.stop = study.optimize(
                self._simulate, self.options["budget"], **self._chosen(_OF_RUN)
            )
        except _Fault as fault:
            raise fault.error from None
        front = study.front
        final = next((trial.params for trial in front or study._least_violating()), None)
        if final is not None and final != self._solved:
            self._solve(final)
        return not front or self.stop.is_error

    def _chosen(self, names: list[str]) -> dict[str, Any]:
        return {name: self.options[name] for name in names if self.options[name] is not None}

    def _statement(self) -> Formulation:
        """Return the problem in the units that were declared to the driver, without its scaling."""
        variables = {
            _label(name): _variable(name, meta, self._get(name, meta))
            for name, meta in self._designvars.items()
        }
        maximised: dict[str, bool] = {}
        for name, meta in self._objs.items():
            label, scalers = self._response(name), self._scalers(name, meta)
            entries = [f"{label}[{place}]" for place in range(len(scalers))]
            maximised.update(zip(entries if entries[1:] else [label], scalers < 0, strict=True))
        constraints = [text for name in self._cons for text in self._limits(name)]
        metas = {_label(name): meta for name, meta in self._designvars.items()}
        metas |= {self._response(name): meta for name, meta in self._responses.items()}
        units = {label: unit for label, meta in metas.items() if (unit := self._unit(meta))}
        stated = {"constraints": constraints, "units": units, **goals(maximised)}
        stated |= self._chosen(["failure_values"])
        start = self._start()
        problem = Formulation(variables, baseline=start, **stated)
        return Formulation(variables, **stated) if problem.objection(start) else problem

    def _limits(self, name: str) -> list[str]:
        """Return a constraint's texts. Equal bounds are an equality, and get the tolerance."""
        meta, label = self._cons[name], self._response(name)
        lower = -np.inf if meta["lower"] is None else np.ravel(meta["lower"])
        upper = np.inf if meta["upper"] is None else np.ravel(meta["upper"])
        if meta["equals"] is not None:
            lower = upper = np.ravel(meta["equals"])
        tolerance = self.options["equality_tolerance"] / abs(self._scalers(name, meta))
        slack = np.where(lower == upper, tolerance, 0)
        return limits(label, ">=", lower - slack) + limits(label, "<=", upper + slack)

    def _scalers(self, name: str, meta: Meta) -> np.ndarray:
        scaler = 1.0 if meta["total_scaler"] is None else meta["total_scaler"]
        return np.broadcast_to(np.ravel(scaler), self._get(name, meta).size)

    def _start(self) -> Mapping[str, Any]:
        """Return the model's present design, or the first if a run of this study moved it."""
        now = {_label(n): _plain(self._get(n, meta)) for n, meta in self._designvars.items()}
        if self.study and self.options["path"] and (first := self.study._formulation.baseline):
            first = self.study._formulation.declared.nested(first)
            return first if first.keys() == now.keys() else now
        return now

    def _unit(self, meta: Meta) -> str | None:
        return meta["units"] or self._source(meta).get("units")

    def _source(self, meta: Meta) -> Meta:
        """Return what OpenMDAO knows of the output behind `meta`; nothing if that is discrete."""
        return self._problem().model._var_allprocs_abs2meta["output"].get(meta["source"], {})

    def _response(self, name: str) -> str:
        """Return a response's label, which differs from that of a design variable of its name."""
        return f"response.{name}" if name in self._designvars else name

    def _simulate(self, params: Mapping[str, Any]) -> dict[str, Any]:
        try:
            return self._solve(params)
        except om.AnalysisError as error:
            self._problem().model._clear_iprint()
            raise Failure(f"AnalysisError: {error}") from None
        except Retry:
            raise
        except Exception as error:
            raise _Fault(error) from None

    def _solve(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """Run the model at a design, record the case, and return the responses."""
        outputs = self._problem().model._outputs
        guesses, self._solved = outputs.asarray(copy=True), None
        for name in self._designvars:
            self._set(name, params[_label(name)])
        try:
            with core.RecordingDebugging(self._get_name(), self.iter_count, self):
                self.iter_count += 1
                responses = self._respond()
            if np.isfinite(outputs.asarray()).all():
                self._solved = params
            return responses
        finally:
            if self._solved is None:  # the next solve would start from where this one diverged
                outputs.set_val(guesses)

    def _respond(self) -> dict[str, Any]:
        """Run the model and return the responses. Leave any failure for the recorders to see."""
        try:
            self._run_solve_nonlinear()
            with self._problem().model._scaled_context_all():
                _check_convergence(self._problem().model)
        except BaseException as error:
            self._failure = f"{type(error).__name__}: {error}"
            self._blank_responses()
            raise
        values = {name: self._get(name, meta) for name, meta in self._responses.items()}
        broken = [name for name, value in values.items() if not np.isfinite(value).all()]
        self._failure = f"Not finite: {', '.join(broken)}" if broken else ""
        for name, value in values.items():
            if self.study and any(map(self.study._formulation.is_failure_value, np.ravel(value))):
                self._failure = f"{name} has one of the failure_values"
        return {self._response(name): _plain(value) for name, value in values.items()}

    def _blank_responses(self) -> None:
        """Set the computed responses to NaN, since after an error they may be another design's."""
        model = self._problem().model
        for meta in self._responses.values():
            if not meta["discrete"] and "openmdao:indep_var" not in self._source(meta)["tags"]:
                model._outputs._abs_get_val(meta["source"])[:] = np.nan

    def _get_recorder_metadata(self, case_name: str) -> dict[str, Any]:
        outcome = {"success": int(not self._failure), "msg": self._failure}
        return super()._get_recorder_metadata(case_name) | outcome

    def _get(self, name: str, meta: Meta) -> np.ndarray:
        """Return a design variable's or a response's entries.

        OpenMDAO knows neither the size nor the `indices` of a discrete one, so they are found here.
        """
        if not meta["discrete"]:
            return self._get_voi_val(name, meta, {}, driver_units=True)
        value = np.asarray(self._problem().model._discrete_outputs[meta["source"]])
        return value.ravel()[_places(value, meta)]

    def _set(self, name: str, entries: Any) -> None:
        meta, discrete = self._designvars[name], self._problem().model._discrete_outputs
        if meta["discrete"]:
            value = np.array(discrete[meta["source"]])
            value.flat[_places(value, meta)] = entries
            discrete[meta["source"]] = value if value.ndim else value.item()
        else:
            self._set_design_var(name, np.atleast_1d(entries))


class _Fault(Mismatch):
    """Carries an exception out through the study's loop, which would count it as a failed trial.

    In OpenMDAO only an AnalysisError blames the design.
    """

    def __init__(self, error: Exception) -> None:
        super().__init__(f"{type(error).__name__}: {error}")
        self.error = error


def _check_convergence(system: Any) -> None:
    """Raise AnalysisError if a solver gave up far from a solution, which by default it only prints.

    Those within an iterating solver need not converge, since that one answers for them.
    """
    solver = system.nonlinear_solver
    if solver is None or "maxiter" not in solver.options or solver.options["maxiter"] < 2:
        for part in system._subsystems_myproc:
            _check_convergence(part)
        return
    options = solver.options
    if solver._iter_count < options["maxiter"] and not options["stall_limit"]:
        return
    residual, relative = solver._iter_get_norm(), max(options["rtol"], _CONVERGED)
    if residual > max(options["atol"], _CONVERGED, relative * solver._norm0):
        raise om.AnalysisError(
            f"The solver {solver.SOLVER!r} of {system.pathname or 'the model'} did not converge: "
            f"its residual is {residual:.3g} after {solver._iter_count} iterations. Raise its "
            "maxiter, or its atol if that is close enough."
        )


def _label(name: str) -> str:
    return f"design.{name}" if name in RESERVED else name


def _plain(values: Any) -> Any:
    listed = np.ravel(values).tolist()
    return listed[0] if len(listed) == 1 else listed


def _places(value: np.ndarray, meta: Meta) -> np.ndarray:
    """Return the flat positions in a discrete `value` that its `indices` choose."""
    places = np.arange(value.size)
    if meta["indices"] is None:
        return places
    shaped = places if meta["flat_indices"] else places.reshape(value.shape)
    return np.ravel(shaped[meta["indices"]()])


def _variable(name: str, meta: Meta, now: np.ndarray) -> Real | Integer:
    if meta["discrete"] and now.dtype.kind not in "iu":
        raise ValueError(
            f"The discrete design variable {name!r} must be an integer or an array of integers, "
            f"but holds {now.dtype.name}."
        )
    if any(meta[end] is None or not np.isfinite(meta[end]).all() for end in ("lower", "upper")):
        raise ValueError(
            f"The design variable {name!r} needs finite bounds. Give lower= and upper= to "
            "add_design_var."
        )
    size = now.size if now.size > 1 else None
    return (Integer if meta["discrete"] else Real)(
        _plain(meta["lower"]), _plain(meta["upper"]), size=size
    )
