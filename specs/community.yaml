# Who affects whom among three species. The hidden log abundances are integrated out by Laplace's approximation,
# which `auto` would take too. The summary gives the approximation's error.
model: models/community.yaml
data: ../data/community_simulated.csv
method: laplace
