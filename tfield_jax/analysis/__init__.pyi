from . import baselines as baselines
from .validation import Validation as Validation
from .validation import validate as validate
