"""For a contributor: a new distribution, which wraps the Weibull so that 30% never fail."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from exptests import ModelCheck, datasets
from exptests._distributions.base import LOG, LifetimeDistribution, LogTime
from exptests._distributions.registry import DISTRIBUTIONS
from exptests._distributions.weibull import Weibull


@dataclass(frozen=True)
class WeibullWithCure(LifetimeDistribution):
    name = "30%-cured Weibull"
    meaning = "shape and scale are of those that fail"
    parameters: ClassVar = {"shape": LOG, "scale": LOG}
    accelerated_time = True  # Covariates rescale time.
    time_scale: LogTime = field(default_factory=LogTime)

    @property
    def base(self):
        return Weibull(self.time_scale)

    def start(self, u, failures, counts):
        return self.base.start(u, failures, failures)

    def cumulative_hazard(self, u, *working):
        return -np.log1p(0.7 * np.expm1(-self.base.cumulative_hazard(u, *working)))

    def log_hazard(self, u, *working):
        density = self.base.log_hazard(u, *working) - self.base.cumulative_hazard(u, *working)
        return np.log(0.7) + density + self.cumulative_hazard(u, *working)

    def inverse_cumulative_hazard(self, cumulative, *working):
        failed = (-np.expm1(-cumulative) / 0.7).clip(max=1)
        return self.base.inverse_cumulative_hazard(-np.log1p(-failed), *working)

    def to_natural_parameters(self, *working):
        return self.base.to_natural_parameters(*working)

    def to_working_parameters(self, *natural):
        return self.base.to_working_parameters(*natural)


DISTRIBUTIONS["weibull-30"] = WeibullWithCure()

if __name__ == "__main__":
    controls = datasets.load_locomotive_controls()
    print(ModelCheck("weibull-30", random_state=0).fit(controls, "time", "event").summary())
