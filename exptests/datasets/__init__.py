"""Published data sets: those of the papers that exptests implements, and five from the field.

Each loader returns a new DataFrame, whose ``attrs`` hold its ``"source"`` and ``"units"``.
"""

from importlib import resources as _resources

import pandas as pd

__all__ = [
    "load_air_conditioning",
    "load_bank_waiting",
    "load_device_a",
    "load_device_g",
    "load_halfbeak",
    "load_leukemia_remission",
    "load_locomotive_controls",
    "load_mine_loaders",
    "load_ph_lognormal",
    "load_ph_weibull",
    "load_proschan_plane3",
    "load_traffic_stops",
]

_SMUTS = "Smuts, Allison and Santana (2019)"


def _load(name: str, source: str, units: str) -> pd.DataFrame:
    with _resources.files(__name__).joinpath(f"{name}.csv").open() as file:
        data = pd.read_csv(file)
    data.attrs.update(source=source, units=units)
    return data


def load_air_conditioning() -> pd.DataFrame:
    """30 times between failures of one aircraft's air conditioning, in whole hours.

    Column: ``time``. Source: Proschan (1963), as given by Linhart and Zucchini (1986).

    Examples
    --------
    >>> data = load_air_conditioning()
    >>> data.shape, data.attrs["units"]
    ((30, 1), 'hours')
    """
    return _load("air_conditioning", "Proschan (1963); Linhart and Zucchini (1986)", "hours")


def load_bank_waiting() -> pd.DataFrame:
    """100 waiting times of bank customers, in minutes to one decimal.

    Column: ``time``. Source: Ghitany, Atieh and Nadarajah (2008).
    """
    return _load("bank_waiting", "Ghitany, Atieh and Nadarajah (2008)", "minutes")


def load_device_a() -> pd.DataFrame:
    """An accelerated life test: 165 devices at four temperatures, for 5,000 hours; 33 failed.

    Columns: ``celsius``, ``hours``, ``failed``, and ``units``, the number that a row stands for.
    Source: Hooper and Amster (1990); "Device A" in Meeker and Escobar (1998).
    """
    return _load("device_a", "Hooper and Amster (1990); Meeker and Escobar (1998)", "hours")


def load_device_g() -> pd.DataFrame:
    """30 devices in service for up to 300,000 cycles, with two causes of failure.

    Columns: ``kilocycles``, and ``cause``: ``"surge"``, ``"wear"``, or ``"none"`` for a survivor.
    Source: "Device G" in Meeker and Escobar (1998).
    """
    return _load("device_g", "Meeker and Escobar (1998)", "thousands of cycles")


def load_halfbeak() -> pd.DataFrame:
    """The operating hours at 71 unscheduled repairs of a diesel engine of the USS Halfbeak.

    Column: ``hours``, the engine's age. The record ends at the last repair.
    Source: Ascher and Feingold (1984), as given by Meeker and Escobar (1998).
    """
    return _load("halfbeak", "Ascher and Feingold (1984); Meeker and Escobar (1998)", "hours")


def load_leukemia_remission() -> pd.DataFrame:
    """66 initial remission times of leukemia patients, in whole days; 14 are censored.

    Columns: ``time``, ``event``. Source: Lee and Wang (2003).
    """
    return _load("leukemia_remission", "Lee and Wang (2003)", "days")


def load_locomotive_controls() -> pd.DataFrame:
    """96 locomotive controls, in thousands of miles; 59 outlived the test's end at 135.

    Columns: ``time``, ``event``. Source: Lawless (2011).
    """
    return _load("locomotive_controls", "Lawless (2011)", "thousands of miles")


def load_mine_loaders() -> pd.DataFrame:
    """152 failures of the hydraulic systems of six load-haul-dump machines in a mine.

    Columns: ``machine``, and ``hours``, the operating time since its record began. Each record ends
    at a failure. Source: Kumar and Klefsjö (1992), who give the times between the failures.
    """
    return _load("mine_loaders", "Kumar and Klefsjö (1992)", "hours")


def load_ph_lognormal() -> pd.DataFrame:
    """100 times simulated from a proportional-hazards model with a log-normal baseline.

    Columns: ``time`` (no unit), the covariate ``x``. Source: Smuts, Allison and Santana (2019).
    """
    return _load("ph_lognormal", _SMUTS, "none (simulated)")


def load_ph_weibull() -> pd.DataFrame:
    """100 times simulated from a proportional-hazards model with a Weibull baseline.

    Columns: ``time`` (no unit), the covariate ``x``. Source: Smuts, Allison and Santana (2019).
    """
    return _load("ph_weibull", _SMUTS, "none (simulated)")


def load_proschan_plane3() -> pd.DataFrame:
    """29 times between air-conditioning failures of Proschan's plane 3, in whole hours.

    Column: ``time``. Source: Proschan (1963).
    """
    return _load("proschan_plane3", "Proschan (1963)", "hours")


def load_traffic_stops() -> pd.DataFrame:
    """The times of the police's 1,282 traffic stops in Lyndale, Minneapolis, in 2017.

    Column: ``time``, to the second, in the city's time zone. Source: the City of Minneapolis's open
    data on police stops, as given in ``MplsStops`` of Fox, Weisberg and Price's R package carData.
    """
    data = _load("traffic_stops", "City of Minneapolis (2017), through carData", "datetimes")
    data["time"] = pd.to_datetime(data["time"]).dt.tz_convert("America/Chicago")
    return data
