"""The covariance model of one regime, which whitens a row and gives each channel its residual."""
