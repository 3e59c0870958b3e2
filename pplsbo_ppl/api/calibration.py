"""The methods of a `Study` that hand on its surrogate, or a calibration's posterior."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.api.proposer import MODELS
from pplsbo_ppl.subspace.settings import NUTS

if TYPE_CHECKING:
    from pplsbo_ppl.analysis.calibration.posterior import Calibrated
    from pplsbo_ppl.analysis.emulator import Emulator
    from pplsbo_ppl.problem.uncertain import Uncertain


class Calibrating:
    def _for_models(self) -> Snapshot:
        raise NotImplementedError

    def emulator(self) -> Emulator:
        """Return the surrogate as a JAX function: `mean, sd = emulator(params)`, dicts by output.

        It gives what `predict` does, for the trials so far, and works under `jit`, `grad` and
        `vmap` in single or double precision.
        """
        from pplsbo_ppl.analysis.emulator import Emulator

        with MODELS:
            return Emulator(self._for_models())

    def posterior(self) -> dict[str, Uncertain]:
        """Return a calibration's parameters, drawn jointly from their posterior, as uncertain
        inputs for another problem's variables."""
        from pplsbo_ppl.analysis.calibration.mixture import as_uncertain

        with MODELS:
            calibrated, warning = self._calibrated()
            variables, misfit = as_uncertain(calibrated)
        if warning or misfit:
            warnings.warn(f"{warning} {misfit}".strip(), stacklevel=2)
        return variables

    def _calibration_to_arviz(self, inference: Any = None) -> Any:
        from pplsbo_ppl.analysis.inference_data.calibration import calibration_to_arviz

        if not (inference in (None, "nuts") or isinstance(inference, NUTS)):
            raise ValueError(
                f'A calibration is sampled by "nuts" or pb.NUTS(...) only, not {inference!r:.80}.'
            )
        with MODELS:
            calibrated, warning = self._calibrated(inference)
            exported = calibration_to_arviz(calibrated, warning)
        if warning:
            warnings.warn(warning, stacklevel=3)
        return exported

    def _calibrated(self, inference: Any = None) -> tuple[Calibrated, str]:
        """Return the posterior, and every reason to distrust it."""
        from pplsbo_ppl.analysis.calibration.posterior import SAMPLER, calibrate
        from pplsbo_ppl.analysis.calibration.tables import tables_of

        settings = inference if isinstance(inference, NUTS) else SAMPLER
        calibrated = calibrate(self._for_models(), settings)
        found = tables_of(calibrated).findings
        return calibrated, " ".join(each.text for each in found if each.is_warning)
