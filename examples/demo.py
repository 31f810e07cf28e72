"""A tour on real data: a certified fit, then constraints, then a vmapped path."""

import jax
import numpy as np
from sklearn.datasets import load_breast_cancer

import jdspg


def describe(title, solution):
    edges = np.count_nonzero(np.triu(solution.precision, 1))
    status = jdspg.Status(int(solution.status)).name
    print(f"\n{title}")
    print(f"  {status} in {solution.iterations} iterations, {edges} edges")
    print(f"  objective {solution.objective:.6f}, lower bound {solution.dual_objective:.6f}")
    print(f"  gap {solution.gap:.1e}, constraint violation {solution.violation:.1e}")


def main():
    jax.config.update("jax_enable_x64", True)
    data = load_breast_cancer()
    names, C = data.feature_names, jdspg.covariance(data.data, standardize=True)

    solution = jdspg.solve(C, 0.01, penalize_diagonal=False)
    describe("Breast-cancer correlations at rho = 0.01", solution)
    strengths = np.triu(solution.partial_correlation, 1)
    print("  strongest partial correlations:")
    for flat in np.argsort(-abs(strengths), axis=None)[:5]:
        i, j = divmod(flat, len(C))
        print(f"    {strengths[i, j]:+.2f}  {names[i]} - {names[j]}")

    # The 30 columns are the mean, the error and the worst value of ten measurements.
    kind, measurement = np.divmod(np.arange(30), 10)
    unrelated = (kind[:, None] != kind) & (measurement[:, None] != measurement)
    trace = jdspg.Constraints.operator(jax.numpy.trace, 200.0)
    constrained = jdspg.solve(C, 0.01, penalize_diagonal=False, zeros=unrelated, constraints=trace)
    describe("Edges only within a kind or a measurement, and Tr X = 200", constrained)

    rhos = jdspg.rho_grid(C, 6)
    batch = jax.jit(jax.vmap(lambda rho: jdspg.solve(C, rho, penalize_diagonal=False)))(rhos)
    print("\nA vmapped path\n     rho  edges      gap")
    for rho, X, gap in zip(rhos, batch.precision, batch.gap, strict=True):
        print(f"  {rho:6.3f}  {np.count_nonzero(np.triu(X, 1)):5d}  {gap:7.0e}")
    return solution, constrained, batch


if __name__ == "__main__":
    main()
