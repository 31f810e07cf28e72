"""Networks of time series. For S(B), the covariance of the residuals y_t - B y_(t-1), it solves

    min Tr(S(B) X) - logdet X + rho sum_{i != j} |X_ij| + 2 rho_lag sum |B_ij|

That is convex in X and in B, but not in both.
"""
