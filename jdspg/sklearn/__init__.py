"""Replacements for scikit-learn's graphical lasso. Needs the `sklearn` extra.

They compute in float64 whatever JAX's global setting, and hold NumPy arrays.

Example:
    >>> from sklearn.datasets import load_iris
    >>> from jdspg.sklearn import GraphicalLasso
    >>> model = GraphicalLasso(alpha=0.1).fit(load_iris(as_frame=True).data)
    >>> print(*model.edges_.loc[0, ["source", "target"]], sep=" - ")
    petal length (cm) - petal width (cm)
"""

from ._cross_validated import GraphicalLassoCV
from ._estimator import GraphicalLasso
from ._function import graphical_lasso

__all__ = ["GraphicalLasso", "GraphicalLassoCV", "graphical_lasso"]
