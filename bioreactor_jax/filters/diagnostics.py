"""Test whether a sensor's innovations are standard normal and white, as the model says they should be."""

from typing import NamedTuple

import numpy as np

FEWEST = 10
# Innovations are clipped at this size. An outlier is reported separately, and should not look like overconfidence.
CAP = 4.0


class Diagnosis(NamedTuple):
    readings: int
    mean: float
    rms: float  # One, if the filter's uncertainty is right.
    consistency: float  # The probability of innovations at least this large.
    autocorrelation: float  # At lag one.
    whiteness: float  # The probability of correlations at least this large, by the Ljung-Box test.

    def warnings(self, sensor: str) -> list[str]:
        messages = []
        if self.consistency < 1e-3 and self.rms > 1.25:
            messages.append(
                f"The filter is overconfident: the innovations of '{sensor}' are at least {self.rms:.2g} times as "
                "large as it expects, so its bands are too narrow. "
                "Raise the sensor's or the process noise, or mend the model."
            )
        if self.whiteness < 1e-3 and abs(self.autocorrelation) > 0.3:
            messages.append(
                f"The innovations of '{sensor}' are not white (autocorrelation {self.autocorrelation:.2f}), so the "
                "filter mistakes an error of the model for news of the state. "
                "Give the sensor a drifting bias, or mend the model."
            )
        return messages


def diagnose(innovations: np.ndarray) -> Diagnosis:
    """Test one sensor's innovations, given in order of time and with NaN where a reading is missing."""
    from scipy.special import chdtrc

    values = np.clip(innovations[~np.isnan(innovations)], -CAP, CAP)
    count, squares = len(values), values @ values
    if count < FEWEST or squares == 0:
        return Diagnosis(count, *((values.mean(), (squares / count) ** 0.5) if count else [np.nan] * 2), *[np.nan] * 3)  # type: ignore[call-arg]
    lags = np.arange(1, min(10, count // 5) + 1)
    correlations = np.array([values[lag:] @ values[:-lag] for lag in lags]) / squares
    statistic = count * (count + 2) * np.sum(correlations**2 / (count - lags))
    return Diagnosis(
        count,
        values.mean(),
        (squares / count) ** 0.5,
        chdtrc(count, squares),
        correlations[0],
        chdtrc(len(lags), statistic),
    )
