"""Each channel's expected value, from the other channels and a long memory, and the tests on the residuals."""
