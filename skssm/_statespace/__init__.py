"""Linear Gaussian models, their optimiser and the smoothness-prior smoother."""
