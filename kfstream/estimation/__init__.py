"""The mathematics: kernels, discretisation, gains, smoothers and test statistics."""
