# Measles in one of the twenty towns of He, Ionides and King (2010), from round guesses.
# For another town:  --set 'data.where=town == "Hull"'
model: ../models/school-measles.yaml
data: {file: ../../data/measles_1950_1963.csv, series: town, where: town == "London"}
covariates: ../../data/measles_1950_1963_covariates.csv
seed: 2
