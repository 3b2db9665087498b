"""What the checks found about one result, gathered for its `Posterior`."""

from typing import Any

from ..summary import ClassMixture
from .agreement import Disagreement
from .black_holes import black_holes_instead
from .limits import shortfalls
from .residual import Fit, goodness_of_fit, power_beyond


class Findings:
    """Made from the first draws, so that no time goes into sampling two black holes."""

    def __init__(self, mixture: ClassMixture, disagreement: Disagreement | None) -> None:
        self._mixture, self._disagreement = mixture, disagreement
        self._problem = mixture.samplers[0].problem
        self._fit = self._best_fit()
        self.black_holes = black_holes_instead(self._problem, self._fit)

    def fields(self, has_envelopes: bool, hurried: bool) -> dict[str, Any]:
        """Those of `Posterior`, once all is drawn."""
        problem, heard_to_hz = self._problem, self._problem.request.heard_to_hz
        # More draws may have found a better fit than the first ones held.
        fit = self._best_fit() if self._fit.warning else self._fit
        power_since = 0.0
        if fit.warning and heard_to_hz and not problem.data.rotates:
            power_since = power_beyond(problem.full, problem.binning.arrival_s, heard_to_hz)
        found = self._disagreement, self.black_holes, fit
        warnings = [each.warning for each in found if each and each.warning]
        if has_envelopes and problem.data.calibration is None:
            warnings.append("calibration error is ignored, since the Earth turns under this signal")
        return {
            "disagreeing": self._disagreement.left_out if self._disagreement else (),
            "is_black_holes": self.black_holes is not None,
            "power_since": power_since,
            "warnings": (*warnings, *shortfalls(self._mixture, hurried)),
        }

    def _best_fit(self) -> Fit:
        likeliest = self._mixture.samplers[int(self._mixture.probabilities.argmax())]
        return goodness_of_fit(likeliest.problem, likeliest.draws)
