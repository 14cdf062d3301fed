"""Risk by factor.

With loadings A, a portfolio x has the exposures A'x and the marginal risks pinv(A) dR/dx. A
factor's contribution is the product of the two, and what they leave of R is the residual.

References
----------
Roncalli and Weisang (2012), "Beyond Risk Parity: Using Non-Gaussian Risk Measures and Risk
Factors".
"""
