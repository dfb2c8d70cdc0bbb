"""The Laplace approximation over a model's draws: its states' noise, its random starts and its random effects."""
