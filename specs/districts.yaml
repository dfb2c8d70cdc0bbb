# The block particle filter, on data simulated with R0 = 2, g = 0.03 and a reporting rate for each district.
model: models/districts.yaml
data: {file: ../data/districts_simulated.csv, t0: 0}
method: {name: if2, blocks: district}
seed: 1
