# Makes data/community_simulated.csv: a predator eats a grazer, which competes with a rival.
model: models/community.yaml
data:
  t0: 0
  times: {to: 80}
parameters:
  level[grazer]: 3.5
  level[rival]: 2.5
  level[predator]: 1.5
  B[grazer, grazer]: 0.7
  B[grazer, predator]: -0.3
  B[rival, grazer]: -0.3
  B[rival, rival]: 0.6
  B[predator, grazer]: 0.4
  B[predator, predator]: 0.5
  sigma: 0.3
seed: 1
