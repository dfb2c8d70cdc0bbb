# Time TMB's fits with standard errors:  Rscript tmb.R JOB DATA_FOLDER REPEATS

suppressPackageStartupMessages(library(TMB))
here <- dirname(gsub("~+~", " ", sub("--file=", "", grep("^--file=", commandArgs(), value = TRUE)), fixed = TRUE))
source(file.path(here, "timing.R"))

# The template takes half a minute to compile, so it is kept in R's cache folder for this user.
load_template <- function(name) {
  template <- normalizePath(file.path(here, paste0(name, ".cpp")))
  build <- paste(getRversion(), packageVersion("TMB"), tools::md5sum(template), sep = "-")
  cache <- file.path(tools::R_user_dir("popfit-benchmarks", "cache"), build)
  dir.create(cache, recursive = TRUE, showWarnings = FALSE)
  before <- setwd(cache)
  on.exit(setwd(before))
  if (!file.exists(dynlib(name))) {
    file.copy(template, cache, overwrite = TRUE)
    # In a process of its own, so that the compiler's chatter stays off standard output.
    command <- sprintf("TMB::compile('%s.cpp', flags = '-O2')", name)
    status <- system2(file.path(R.home("bin"), "Rscript"), c("-e", shQuote(command)), "compile.log", "compile.log")
    if (status != 0) stop("the template did not compile: see ", file.path(cache, "compile.log"), call. = FALSE)
  }
  dyn.load(file.path(getwd(), dynlib(name)))
}

theta_logistic_job <- function(folder) {
  y <- read.csv(file.path(folder, "theta_logistic_1.txt"), header = FALSE)[[1]]
  load_template("theta_logistic")
  start <- as.list(log(c(log_theta = 0.5, log_r0 = 0.2, log_K = 1000, log_Q = 0.01, log_R = 0.05)))
  list(
    run = function() {
      model <- MakeADFun(list(y = y), c(list(P = y), start), random = "P", DLL = "theta_logistic", silent = TRUE)
      peak <- nlminb(model$par, model$fn, model$gr)
      list(peak = peak, errors = sdreport(model))
    },
    score = function(fit) -fit$peak$objective
  )
}

community_job <- function(folder) {
  y <- as.matrix(read.csv(file.path(folder, "community.csv"))[, -1])
  load_template("community")
  start <- list(x = log(y + 0.5), level = rep(2, 5), B = matrix(0, 5, 5), log_sigma = rep(log(0.5), 5))
  list(
    run = function() {
      model <- MakeADFun(list(y = y), start, random = "x", DLL = "community", silent = TRUE)
      peak <- nlminb(model$par, model$fn, model$gr)
      list(peak = peak, errors = sdreport(model))
    },
    score = function(fit) -fit$peak$objective
  )
}

run_job(list("theta-logistic" = theta_logistic_job, community = community_job), "TMB")
