"""Every stated limit. Each sits well above real use and is checked before memory is taken."""

from dataclasses import dataclass

from tfield_jax.core.errors import InputError


@dataclass(frozen=True)
class Limit:
    """The most of something that is accepted, and what to do about more."""

    most: int
    what: str
    remedy: str

    def check(self, count: float, subject: str) -> None:
        """Refuse `subject`, a file or an argument, if its `count` is over the limit."""
        if count > self.most:
            raise InputError(
                f"{subject} is over the limit of {self.most:,} {self.what}: "
                f"it has at least {int(count):,}. {self.remedy}"
            )


_CUT = "Keep only the rows and columns that the analysis needs."

FILE_BYTES = Limit(2 * 10**9, "bytes in a file that is read whole", _CUT)
STREAM_BYTES = Limit(64 * 10**9, "bytes in a file that is read in parts", "Split the file.")
DOCUMENT_BYTES = Limit(200 * 10**6, "bytes of JSON", "Save the points as CSV or Parquet.")
SETTINGS_BYTES = Limit(10**6, "bytes in a TOML file", "Check that it is not a data file.")
LINE_BYTES = Limit(16 * 10**6, "bytes on one line", "Check that the file is a table.")
ROWS = Limit(10**7, "rows of data", "Thin the data, or split it by region.")
COLUMNS = Limit(50_000, "columns", _CUT)
TABLE_CELLS = Limit(10**8, "cells in a table", _CUT)
SITES = Limit(10_000, "sites", "Split the network into regions.")
GAP_PAIRS = Limit(
    4 * 10**8,
    "pairs of a gap and a value within one year, summed over the years",
    "Split the network into regions.",
)
GRID_CELLS = Limit(500 * 10**6, "grid cells", "Use a coarser grid, or map the area in parts.")
GRID_SIDE = Limit(10**6, "cells along one side of a grid", "Use a coarser grid.")
RASTER_VALUES = Limit(10**8, "grid values held in memory", "Crop or coarsen the grid.")
POLYGON_VERTICES = Limit(10**7, "vertices of polygons", "Simplify their outlines.")
POLYGONS = Limit(10_000, "polygons to predict", "Predict them in parts, or make a map.")
EXPANSION = Limit(
    100, "times its packed size when unpacked", "If you trust it, unpack it or save it as CSV."
)
# Small archives may expand by any factor: an empty grid packs a thousandfold.
FREE_EXPANSION_BYTES = 200 * 10**6
GROUPS = Limit(500, "groups", "Merge the small ones, or leave the term out.")
KNOTS = Limit(500, "knots", "Use fewer; for a fine map of one year, fit a Field.")
DRAWS = Limit(10**6, "draws", "Ask for fewer.")
SIMULATED_VALUES = Limit(2 * 10**8, "simulated values", "Ask for fewer draws, or fewer targets.")
DENSE_ROWS = Limit(
    15_000,
    "rows for the dense solver",
    "Use the nearest-neighbour (Vecchia) solver: neighbours=30.",
)
COKRIGED_CELLS = Limit(
    10_000,
    "values of several outputs",
    "Thin the most measured output, or give it as a covariate of the others.",
)
AVERAGED_ROWS = Limit(
    3_000,
    "rows for averaging over covariance models",
    "So many rows pin the parameters down: leave averaging off.",
)
NEIGHBOUR_PAIRS = Limit(10**8, "rows times neighbours", "Use fewer neighbours, or thin the data.")
_MARGINALS = "Use predict for each point alone, or simulate for joint draws."
JOINT_TARGETS = Limit(15_000, "points in a joint distribution", _MARGINALS)
JOINT_MIXTURE_TARGETS = Limit(3_000, "points in an averaged joint distribution", _MARGINALS)
EXACT_SIMULATION = Limit(
    10_000, "points in an exact simulation", "Use the spectral method and a built-in kernel."
)
PATHS = Limit(50_000, "paths", "Ask for fewer, or use simulate for many draws at fixed points.")
GRADIENT_NUMBERS = Limit(
    5 * 10**7, "slopes times the t's that make up each", "Predict it in parts."
)
RISK_SAMPLES = Limit(10**7, "sampled inputs", "Use fewer.")
PROPOSED_RUNS = Limit(200, "proposed runs", "Make these runs, fit again, and then ask for more.")
NEW_SITES = Limit(200, "new sites", "Add these to the network, and then ask for more.")
DESIGN_PAIRS = Limit(
    3 * 10**7,
    "pairs of a site and a place (a candidate, a target or a row of data)",
    "Use a coarser grid, ask for fewer sites, or design one region at a time.",
)
