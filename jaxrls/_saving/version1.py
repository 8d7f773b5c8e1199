"""Format 1, which mirrored the classes of its day field for field, read as format 2."""

from typing import Any

import equinox as eqx
import jax

from .._base.held import Held, held_like, release
from . import float32, version2
from .schema import KINDS, NAMES

_RESULT = "prediction error variance scored standardized_error loglik_terms identified loglik ok"
_BATCH = "coef residuals r2 ok y=_y"
_COVARIANCE = "mean cov=P diffuse=unknown"
#: Each class's entries. `entry=path` was kept elsewhere, and `=field` is no longer needed.
_LAYOUTS = {
    **dict.fromkeys(["Covariance", "Free", "Positive", "UnitInterval"], "unconstrained=_raw"),
    "Gaussian": "mean cov",
    "PerStep": "array",
    # Bases
    "Concatenation": "parts=_parts",
    **dict.fromkeys(["Constant", "Linear"], ""),
    **dict.fromkeys(["ReLU", "Step"], "knots"),
    "Fourier": "periods",
    "Polynomial": "degree powers",
    "RBF": "centers widths",
    "Sigmoid": "slopes centers",
    # Strategies, and their memories
    **dict.fromkeys(["Directional", "Stabilized"], "factor"),
    "Adaptive": "factor rate bounds",
    "Resetting": "factor to every max_trace",
    "Window": "size",
    "AdaptiveMemory": "factor sensitivity typical",
    "WindowMemory": "time size prior current recent suffix suffixes samples weights",
    "Statistic": "pivots=triangle.d factor=triangle.rows squares=tally.squares count=tally.count",
    # Beliefs and states
    **dict.fromkeys(["Joseph", "Standard"], f"{_COVARIANCE} =extra"),
    "Information": f"{_COVARIANCE} information=extra",
    "SquareRoot": f"{_COVARIANCE} factor=extra",
    "Diffuse": "directions remains",
    "QR": "mean pivots=triangle.d factor=triangle.rows floor age",
    "RLSState": "belief=_belief squares=_tally.squares count=_tally.count given_noise=_noise"
    " outputs=_outputs memory",
    "LMSState": "coef",
    "KalmanState": "belief=_belief started=_started",
    # Models
    "RLS": "forgetting prior noise_cov basis=_basis form diffuse=_uninformed",
    "LMS": "step_size basis=_basis normalized",
    "Kalman": "transition observation process_cov observation_cov prior control feedthrough form"
    " first_step diffuse=_uninformed",
    "ExtendedKalman": "transition=_transition observation=_observation process_cov"
    " observation_cov prior form first_step",
    "SteadyKalman": "model gain cov predicted_cov ok",
    "Structural": "parts prior=_prior form =transition =observation =process_cov =observation_cov"
    " =prior =control =feedthrough =first_step =_uninformed",
    **dict.fromkeys(["Level", "Noise"], "name variance"),
    "Autoregression": "name coef variance",
    "Motion": "name dimensions variance dt order",
    "Regression": "name X variance",
    "Seasonal": "name period variance harmonics",
    "Trend": "name level_variance slope_variance",
    # Results
    "RecursiveResult": f"{_RESULT} coef state cov gain noise_var =_log_variances",
    "KalmanResult": f"{_RESULT} mean cov state predicted_mean predicted_cov gain",
    "SmoothResult": "mean cov loglik ok",
    "Sample": "states observations",
    "Innovation": "error variance gain loglik ok",
    "LinearResult": f"{_BATCH} basis=_basis",
    "LstsqResult": f"{_BATCH} basis=_basis cov stderr noise_var rank samples=_samples"
    " weights=_weights given_noise=_noise",
    "CurveResult": f"{_BATCH} stderr cov noise_var",
    "FitResult": "params=_params loss converged steps history ok model=_model stderr=_stderr",
    "Diagnostics": "count r2 errors autocorrelation ljung_box normality heteroskedasticity"
    " stability calibration cusum cusum_bound",
    "Verdict": "statistic pvalue",
}
_RENAMED = {
    "Blocks": "WindowMemory",
    "Drift": "AdaptiveMemory",
    "Summary": "Statistic",
    "Unknown": "Diffuse",
}


class Reader(version2.Reader):
    def instance(self, name: str, fields: dict[str, Any], like: Any) -> Any:
        name = _RENAMED.get(name, name)
        if name not in _LAYOUTS:
            raise ValueError(f"it holds a {name!r:.60}, which is not a class of this release.")
        expected = {path.partition(".")[0] for _, path in _layout(name)}
        if set(fields) != expected:
            raise ValueError(
                f"its {name} has the fields {sorted(fields)!r:.200}, not {sorted(expected)}."
            )
        entries = {entry: _follow(fields, path) for entry, path in _layout(name) if entry}
        return super().instance(name, entries, like)

    def leaves(self, saved: dict[str, Any], templates: dict[str, Any]) -> dict[str, Any]:
        """The paths ran on through the library's own classes, so gather those up again."""
        unused = super().leaves(saved, {})
        values = {path: _fill(x, path, unused) for path, x in templates.items()}
        return values | unused


def _layout(name: str) -> list[tuple[str, str]]:
    return [(word.partition("=")[0], word.rpartition("=")[2]) for word in _LAYOUTS[name].split()]


def _follow(fields: dict[str, Any], path: str) -> Any:
    field, _, rest = path.partition(".")
    return _follow(fields[field]["fields"], rest) if rest else fields[field]


def _fill(like: Any, path: str, unused: dict[str, Any]) -> Any:
    """`like`, with the leaves that were saved under `path`. They are taken out of `unused`."""
    if type(like) is Held:
        inside = path if not like.rest.others else f"{path}.arrays"
        return held_like(like, _fill(release(like), inside, unused))
    if (name := NAMES.get(type(like))) in _LAYOUTS:
        templates, entries = KINDS[name].entries(like), {}
        if start := templates.get("start"):
            templates["diffuse"] = version2.Diffuse(start.columns, start.remains)
        for entry, field in _layout(name):
            if entry:
                entries[entry] = _fill(templates.get(entry), f"{path}.{field}", unused)
            else:
                unused.pop(f"{path}.{field}", None)
        if name in version2.FORMS:
            belief = KINDS[name].complete(entries | {"start": None})
            return version2.with_start(belief, entries["diffuse"])
        return float32.migrated(KINDS[name].complete(entries))
    if jax.tree_util.all_leaves([like]):
        if eqx.is_array(like) and path not in unused:
            raise ValueError(f"it holds nothing at {path}, but like has an array there.")
        return unused.pop(path, like)

    def child(keys: tuple, x: Any) -> Any:
        return _fill(x, path + jax.tree_util.keystr(keys), unused)

    return jax.tree.map_with_path(child, like, is_leaf=lambda x: x is not like and x is not None)
