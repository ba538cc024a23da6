"""Numerical work on the sample: arrays in, arrays out.

Rows run along the last axis. With n rows, P design columns, K linear predictors and d parameters,
predictors and their gradients are (K, n), coefficients are (K, P) and a parameter vector is (d,).
"""
