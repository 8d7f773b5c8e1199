import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxrls
from jaxrls import RLS, plot

from .support import T, close, regression

X, y = regression()


@pytest.mark.smoke
def test_pictures_take_names_for_what_they_draw_and_keep_to_dates():
    out, dates = RLS(1.0).run(X, y), pd.date_range("2020", periods=T)
    ax = plot.paths(out, index=dates, which=[2], names=["c"])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["c"]
    with pytest.raises(ValueError, match="index must be given"):
        plot.predictions(out, ax=ax)
    plt.close(ax.figure)


@pytest.mark.float64
def test_pictures_hold_the_results_and_labels_stay_text():
    out, names = RLS(1.0).run(X, y, keep=["cov"]), ["$a^$", "_b", "c"]
    figure, axes = plt.subplots(8)
    assert plot.paths(out, names=names, ax=axes[0]) is axes[0]
    assert sorted(text.get_text() for text in axes[0].get_legend().get_texts()) == names
    close(axes[0].lines[1].get_ydata()[3:], out.coef[3:, 1])
    close(plot.predictions(out, ax=axes[1]).lines[0].get_ydata(), y)
    close(
        plot.basis(jaxrls.basis.Polynomial(1), y, coef=[1, 2], ax=axes[2]).lines[0].get_ydata(),
        1 + 2 * y,
    )
    result = jaxrls.fit(jaxrls.Free(0.0), loss=lambda x: (x - 1) ** 4)
    close(plot.history(result, ax=axes[3]).lines[0].get_ydata(), result.history)
    close(
        plot.diagnostics(out, axes=axes[4:])[0].lines[0].get_ydata()[3:],
        out.standardized_error[3:] / out.state.noise_var**0.5,
    )
    figure.canvas.draw()
    plt.close(figure)


def test_states_of_different_scale_get_panels_that_ignore_the_start():
    rng, dates = np.random.default_rng(0), pd.date_range("2020", periods=200)
    frame = pd.DataFrame(rng.normal(size=(200, 3)) * [1, 1, 1e4], dates, ["a", "b", "tiny"])
    frame.iloc[:3, 1] = frame.a[:3] + 1e-4 * rng.normal(size=3)
    out = RLS(1.0).run(frame, frame @ [1, 1.1, 1e-4] + rng.normal(size=200), keep=["cov"])
    first, second = plot.paths(out).figure.axes
    assert [[line.get_label() for line in ax.lines] for ax in (first, second)] == [
        ["a", "b"],
        ["tiny"],
    ]
    assert np.abs(out.coef[2]).max() > 100 > 3 > np.abs(first.get_ylim()).max()
    assert first.lines[0].get_xdata()[0] == dates[0]
    plt.close(first.figure)


@pytest.mark.float64
def test_the_parts_add_up_and_the_fan_follows_the_history():
    series = pd.Series(y, pd.period_range("2020", periods=T, freq="M"), name="$y")
    model = jaxrls.models.local_level(1.0) + jaxrls.models.noise(1.0)
    axes = plot.components(model, series)
    assert [ax.get_ylabel() for ax in axes] == ["$y", "level", "noise"]
    close(sum(ax.lines[0].get_ydata() for ax in axes[1:]), y)
    ahead = model.forecast(model.run(series).state, 3)
    for history, first in [(series, np.datetime64("2022-01-01")), (y, T)]:
        ax = plot.forecast(ahead, history, last=5)
        close([line.get_ydata() for line in ax.lines], [y[-5:], ahead.prediction])
        assert ax.lines[1].get_xdata()[0] == first
        close(ax.collections[-1].get_paths()[0].vertices[:, 1].max(), ahead.interval()[1][-1])
        ax.figure.canvas.draw()
    plt.close("all")
