"""The next runs that would narrow a failure risk most."""

import os

import numpy as np

from tfield_jax.analysis.risk.limit import Limit
from tfield_jax.errors import note
from tfield_jax.models.field import AnyFieldPosterior
from tfield_jax.numerics.precision import Array

_MEMBERS = 12  # kernels of an averaged posterior that have a say
_CANDIDATES = 1024


def propose_runs(
    posterior: AnyFieldPosterior, points: Array, basis: Array, mass: Array, limit: Limit, runs: int
) -> Array:
    """Which of the `points` to run, where each stands for a share `mass` of the inputs."""
    if runs == 0:
        return np.zeros(0, int)
    kept = np.arange(0, len(points), -(-len(points) // _CANDIDATES))
    weights, members = zip(*posterior.members(), strict=True)
    ranks = np.searchsorted(np.cumsum(weights), (np.arange(_MEMBERS) + 0.5) / _MEMBERS)
    states = []
    for index, votes in zip(*np.unique(ranks, return_counts=True), strict=True):
        member = members[index]
        joint = member.joint(points[kept], basis[kept], np.zeros(len(kept), bool), latent=True)
        influence = mass[kept] * limit.sensitivity(joint.marginals)
        noise = member.scale**2 * (member.model.nugget + 1e-12)
        states.append((votes, influence, noise, np.array(joint.scale_matrix)))
    chosen: list[int] = []
    mode=os.environ.get("MODE","A")
    for _ in range(min(runs, len(kept))):
        gain=0
        for votes,a,noise,C in states:
            v=np.maximum(np.diag(C),0)
            if mode=="A": g=(C@a)**2/(v+noise)
            if mode=="B": g=(abs(a)/np.sqrt(v+noise))@C**2/(v+noise)*(abs(a)@np.sqrt(v))
            if mode=="C": g=(abs(C)@abs(a))**2/(v+noise)
            if mode=="D": g=(abs(a)/np.sqrt(v+noise))@C**2/(v+noise)/(abs(a)@np.sqrt(v)+1e-300)
            gain=gain+votes*g
        gain[chosen]=-1
        best=int(np.argmax(gain)); chosen.append(best)
        for votes,a,noise,C in states:
            C-=np.outer(C[best],C[best]/(max(C[best,best],0)+noise))
    return kept[chosen]
