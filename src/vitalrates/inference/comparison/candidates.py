"""What the results of `compare` and `select` share."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from vitalrates.core.errors import ModelError
from vitalrates.inference.comparison.average import Average, left_out_text
from vitalrates.results.charts import interval_words
from vitalrates.results.drawing import draw
from vitalrates.results.effects import means_note
from vitalrates.results.estimates import Estimate
from vitalrates.results.parts import Part, Tabled, with_occasions
from vitalrates.results.predictions import predictions_frame
from vitalrates.results.style import Destination, Style

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Candidates(Tabled):
    """A set of models of one data set, which can be averaged."""

    _average: Average | None

    @property
    def _averaging(self) -> Average:
        if self._average is None:
            raise ModelError(NO_STACKING)
        return self._average

    @property
    def averaged(self) -> pd.DataFrame | None:
        """The model-averaged estimates."""
        if self._average is None:
            return None
        return pd.DataFrame(self._average.estimates, columns=Estimate._fields)

    @property
    def left_out(self) -> dict[str, str]:
        """Why each other quantity has no average."""
        return {} if self._average is None else self._average.left_out

    def predict(self, covariates: Any) -> pd.DataFrame:
        """Model-averaged predictions, with the columns of `Fit.predict`."""
        return predictions_frame(*self._averaging._predicted(covariates))

    def contrast(self, text: str) -> Estimate:
        """The model average of a difference or a ratio, as `Fit.contrast` takes it."""
        return self._averaging.contrast(text)

    def plot_average(
        self, path: Destination = None, *, kind: str = "fit", at: Any = None, **options: Any
    ) -> "Figure":
        """The averaged rates or, `at` some covariates, predictions. It is like `Fit.plot`."""
        style = Style.of(options)
        return draw(self._averaging._chart(style, kind, at), path, style)

    def _averaged_parts(self, style: Style) -> list[Part]:
        if (own := self._average) is None:
            return []
        sentences = [
            f"Standard errors (SE) and {interval_words(own.level)} allow for the uncertainty about "
            "the model.",
            means_note(own._sources, style),
            left_out_text(own.left_out),
        ]
        rows = with_occasions([row._asdict() for row in own.estimates], own, style)
        caption = " ".join(filter(None, sentences))
        return [Part("averaged", "Model-averaged estimates", caption, rows, own.level)]


NO_STACKING = (
    "The posteriors cannot be averaged: stacking needs two or more units to leave out, and the "
    "same ones in every model. Give all the models the same random effects, or none."
)
