"""Data that need no download, for the demonstrations and `tfield example`.

An example is a function from a seed to its files' contents, by name. Its docstring is what the
command prints. The entries are paths, so that `tfield --help` can list them without NumPy.
"""

EXAMPLES = {
    "terrain": "datasets.terrain:terrain",
    "gauges": "datasets.gauges:gauges",
    "survey": "datasets.survey:survey",
    "beam": "datasets.beam:beam",
    "fu-le-zidek": "datasets.gauges:fu_le_zidek",
}
