"""BoTorch's loop, as its getting-started page writes it. It runs in a process without JAX."""

from functools import partial

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood

from bench.design_problems import PROBLEMS, minimise


def propose(bounds: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    gains = torch.tensor(-y[:, None])
    model = SingleTaskGP(torch.tensor(x), gains, input_transform=Normalize(d=x.shape[1]))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    improvement = LogExpectedImprovement(model=model, best_f=gains.max())
    new, _ = optimize_acqf(
        improvement, bounds=torch.tensor(bounds.T), q=1, num_restarts=5, raw_samples=20
    )
    return new.numpy()


def loop(name: str, seed: int, steps: int) -> dict:
    torch.set_num_threads(1)  # Its best setting for matrices this small.
    torch.manual_seed(seed)
    return minimise(PROBLEMS[name], partial(propose, PROBLEMS[name].bounds), seed, steps)
