# `make -j` runs the examples, and afterwards only what a changed spec or data file outdates.
POPFIT ?= popfit
RESULTS ?= results
FLAGS ?= --jobs 1

NUTRIA := nutria nutria-gompertz nutria-exponential
FITS := first-fit community gallery/nile $(NUTRIA) bexhill bexhill-least-squares bexhill-growth-rate bexhill-mcmc towns trends consett \
	ricker-synthetic ricker-abc ricker-liu-west ricker-pmcmc gompertz-nlf gompertz-spectrum
SIMULATIONS := districts-simulate community-simulate twenty-towns seasonal ricker-simulate gompertz-simulate stock-simulate rt-simulate trends-simulate
fit = $(RESULTS)/$(1)/fit/result.json

.PHONY: all
all: $(foreach name,$(FITS),$(call fit,$(name))) $(RESULTS)/compare/result.json $(RESULTS)/bexhill/profile/result.json \
	$(SIMULATIONS:%=$(RESULTS)/%/simulate/result.json) $(RESULTS)/london/loglik/result.json \
	$(RESULTS)/districts/loglik/result.json $(RESULTS)/districts-enkf/loglik/result.json \
	$(RESULTS)/decline/calibrate/result.json

INPUTS := $(wildcard ../data/*.csv models/*.yaml)

$(RESULTS)/%/fit/result.json: %.yaml $(INPUTS)
	$(POPFIT) fit $< --out $(@D) --quiet $(FLAGS)

$(RESULTS)/%/profile/result.json: %.yaml $(RESULTS)/%/fit/result.json
	$(POPFIT) profile $< --from $(RESULTS)/$*/fit --out $(@D) --quiet $(FLAGS)

$(RESULTS)/%/loglik/result.json: %.yaml $(INPUTS)
	$(POPFIT) loglik $< --out $(@D) --quiet $(FLAGS)

$(RESULTS)/districts/loglik/result.json $(RESULTS)/districts-enkf/loglik/result.json: FLAGS += --set method.particles=2000

$(RESULTS)/%/simulate/result.json: %.yaml
	$(POPFIT) simulate $< --out $(@D) --quiet $(FLAGS) > /dev/null

$(RESULTS)/%/calibrate/result.json: %.yaml
	$(POPFIT) calibrate $< --simulations 10 --out $(@D) --quiet $(FLAGS)

$(RESULTS)/compare/result.json: $(foreach name,$(NUTRIA),$(call fit,$(name)))
	$(POPFIT) compare $(NUTRIA:%=%.yaml) $(NUTRIA:%=--from $(RESULTS)/%/fit) --out $(@D) $(FLAGS)
