"""Differentiable least squares, recursive least squares and Kalman filtering in JAX."""

import importlib
from types import ModuleType

from . import basis, datasets, forgetting, losses, models, robust
from ._base.lags import arx, arx_simulate, lags
from ._base.parameters import Covariance, Free, Positive, UnitInterval, partition, unwrap
from ._base.per_step import PerStep
from ._base.polynomials import Invertible, Stationary
from ._batch.curve import CurveResult, curve_fit
from ._batch.lasso import lasso
from ._batch.lstsq import lstsq
from ._batch.regression import LstsqResult
from ._batch.results import BatchResult, LinearResult
from ._batch.total import total_lstsq
from ._diagnostics import Diagnostics, Verdict, diagnose
from ._filtering.gaussian import Gaussian
from ._filtering.result import Result
from ._learning.fit import fit
from ._learning.result import FitResult
from ._live.export import to_c
from ._live.stream import Stream
from ._panel.fits import PanelFit
from ._panel.panel import Panel
from ._recursive.lms import LMS
from ._recursive.merge import merge
from ._recursive.results import LMSState, RecursiveResult, RLSState
from ._recursive.rls import RLS
from ._saving import load, save
from ._state_space.beliefs import Innovation, predict, update
from ._state_space.continuous import Discretized, discretize
from ._state_space.extended import ExtendedKalman
from ._state_space.kalman import Kalman
from ._state_space.results import KalmanResult, KalmanState, Sample, SmoothResult
from ._state_space.unscented import UnscentedKalman
from ._tables.summary import Summary

__all__ = [
    "BatchResult",
    "Covariance",
    "CurveResult",
    "Diagnostics",
    "Discretized",
    "ExtendedKalman",
    "FitResult",
    "Free",
    "Gaussian",
    "Innovation",
    "Invertible",
    "Kalman",
    "KalmanResult",
    "KalmanState",
    "LMS",
    "LMSState",
    "LinearResult",
    "LstsqResult",
    "Panel",
    "PanelFit",
    "PerStep",
    "Positive",
    "RLS",
    "RLSState",
    "RecursiveResult",
    "Result",
    "Sample",
    "SmoothResult",
    "Stationary",
    "Stream",
    "Summary",
    "UnitInterval",
    "UnscentedKalman",
    "Verdict",
    "arx",
    "arx_simulate",
    "basis",
    "curve_fit",
    "datasets",
    "diagnose",
    "discretize",
    "fit",
    "forgetting",
    "lags",
    "lasso",
    "load",
    "losses",
    "lstsq",
    "merge",
    "models",
    "partition",
    "predict",
    "robust",
    "save",
    "to_c",
    "total_lstsq",
    "unwrap",
    "update",
]


def __getattr__(name: str) -> ModuleType:
    # These need optional packages, so they are imported on first use.
    if name in ("plot", "sklearn"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
