"""Links from the predictor to a rate, accurate for rates down to the smallest float."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np


def softplus(x: Any, xp: Any = np) -> Any:
    """log(1 + e^x)."""
    return np.logaddexp(0, x) if xp is np else xp.softplus(x)


class Link(ABC):
    """`xp` is NumPy or `pytensor.tensor`. `code` picks the same formula in the sampler's kernel."""

    code: int

    @abstractmethod
    def log_rate(self, eta: Any, xp: Any = np) -> Any: ...

    def log_complement(self, eta: Any, xp: Any = np) -> Any:
        """log(1 - rate), for links whose rate is a probability."""
        raise NotImplementedError

    @abstractmethod
    def predictor(self, rate: Any) -> Any:
        """The link itself: eta from the rate."""


class Log(Link):
    code = 0

    def log_rate(self, eta: Any, xp: Any = np) -> Any:
        return eta

    def predictor(self, rate: Any) -> Any:
        return np.log(rate)


class Logit(Link):
    """Wang et al., equation 4. With log c0 as the offset it is their skewed logit, equation 6."""

    code = 1

    def log_rate(self, eta: Any, xp: Any = np) -> Any:
        return -softplus(-eta, xp)

    def log_complement(self, eta: Any, xp: Any = np) -> Any:
        return -softplus(eta, xp)

    def predictor(self, rate: Any) -> Any:
        return np.log(rate) - np.log1p(-rate)


class Cloglog(Link):
    """Wang et al., equation 5."""

    code = 2

    def log_rate(self, eta: Any, xp: Any = np) -> Any:
        return xp.log(-xp.expm1(-xp.exp(eta)))

    def log_complement(self, eta: Any, xp: Any = np) -> Any:
        return -xp.exp(eta)

    def predictor(self, rate: Any) -> Any:
        return np.log(-np.log1p(-rate))
