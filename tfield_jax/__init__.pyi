from . import analysis as analysis
from . import kernels as kernels
from . import transforms as transforms
from .analysis.risk import failure_risk as failure_risk
from .analysis.simulation import simulate as simulate
from .analysis.validation import validate as validate
from .core.errors import InputError as InputError
from .core.errors import TFieldWarning as TFieldWarning
from .core.precision import precision as precision
from .distributions import MultivariateT as MultivariateT
from .distributions import StudentT as StudentT
from .fitting.fit import fit as fit
from .fitting.variogram import variogram as variogram
from .io.grid_prediction import predict_grid as predict_grid
from .io.model_file import load as load
from .io.model_file import save as save
from .models.field import Field as Field
from .models.field.bounds import bounded as bounded
from .models.field.krige import krige as krige
from .models.field.many import fit_many as fit_many
from .models.knots import KnotField as KnotField
from .models.knots import families as families
from .models.wishart import WishartField as WishartField
from .models.wishart.exceedance import exceedance as exceedance
from .models.wishart.levels import return_levels as return_levels
from .solvers.devices import join_processes as join_processes

__version__: str
