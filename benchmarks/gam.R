# Time mgcv's Cox model with two penalised splines. Usage: Rscript gam.R FILE.csv
suppressMessages(library(mgcv))
d <- read.csv(commandArgs(TRUE)[1])
# Cubic regression splines are its quickest basis, and the one that s() has here.
formula <- time ~ s(x1, bs = "cr") + s(x2, bs = "cr") + x3 + x4 + x5
fit <- function() gam(formula, family = cox.ph(), data = d, weights = status)
cat(min(replicate(2, system.time(fit())[["elapsed"]])), "\n")
