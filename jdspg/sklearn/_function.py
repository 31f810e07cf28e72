"""The function for a given covariance."""

from jdspg._machine.kinds import MatrixLike, Rho

from ._base import EPS
from ._estimator import GraphicalLasso


def graphical_lasso(
    emp_cov: MatrixLike,
    alpha: Rho,
    *,
    mode: str = "cd",
    tol: float = 1e-4,
    enet_tol: float = 1e-4,
    max_iter: int = 2000,
    verbose: bool | int = False,
    return_costs: bool = False,
    eps: float = EPS,
    return_n_iter: bool = False,
) -> tuple:
    """`sklearn.covariance.graphical_lasso`. The arguments are those of `GraphicalLasso`.

    Returns:
        The covariance and the precision; then the costs and the iterations, where asked for.
    """
    options = {"mode": mode, "tol": tol, "enet_tol": enet_tol, "max_iter": max_iter, "eps": eps}
    model = GraphicalLasso(alpha, covariance="precomputed", verbose=verbose, **options).fit(emp_cov)  # type: ignore[arg-type]
    extras = [model.costs_] * bool(return_costs) + [model.n_iter_] * bool(return_n_iter)
    return model.covariance_, model.precision_, *extras
