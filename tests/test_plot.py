import matplotlib.pyplot as plt
import pandas as pd
import pytest

import jaxrls
from jaxrls import RLS, plot

from .support import T, close, regression

X, y = regression()


def test_pictures_take_names_for_what_they_draw_and_keep_to_dates():
    out, dates = RLS(1.0).run(X, y), pd.date_range("2020", periods=T)
    ax = plot.paths(out, index=dates, which=[2], names=["c"])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["c"]
    with pytest.raises(ValueError, match="index must be given"):
        plot.predictions(out, ax=ax)
    plt.close(ax.figure)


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
