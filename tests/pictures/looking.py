"""Reading back what a figure shows."""

import numpy as np


def words(figure):
    """Its caption, titles and axis labels, as one text."""
    texts = [text.get_text() for text in figure.texts]
    for axes in figure.axes:
        texts += [axes.get_title("left"), axes.get_xlabel(), axes.get_ylabel()]
    return " ".join(" ".join(texts).split())


def curve(axes):
    return axes.lines[0].get_data()


def band(axes):
    """The lower and upper end at each position of the curve."""
    corners = axes.collections[0].get_paths()[0].vertices
    ends = [corners[corners[:, 0] == position, 1] for position in curve(axes)[0]]
    return np.array([(min(each), max(each)) for each in ends]).T


def dots(axes):
    return np.asarray(axes.collections[-1].get_offsets())


def pixels(axes):
    """The centre and the value of each pixel of a map."""
    image = axes.images[0]
    (left, right, bottom, top), values = image.get_extent(), np.asarray(image.get_array())
    east = np.linspace(left, right, 2 * values.shape[1] + 1)[1::2]
    north = np.linspace(bottom, top, 2 * values.shape[0] + 1)[1::2]
    return np.column_stack([each.ravel() for each in np.meshgrid(east, north)]), values.ravel()


def assert_fits_its_page(figure):
    figure.draw_without_rendering()
    left, bottom, right, top = figure.get_tightbbox().extents
    assert min(left, bottom, figure.get_figwidth() - right, figure.get_figheight() - top) > -0.02
