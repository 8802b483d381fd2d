# Writes penalised.json in this folder, from its CSV files. Usage: Rscript make_penalised.R FOLDER
suppressMessages({ library(survival); library(mgcv); library(jsonlite) })
setwd(commandArgs(TRUE)[1])

fixed <- function(data, formula, weights = NULL, ties = "efron") {
  d <- read.csv(paste0(data, ".csv"))
  d$w <- if (is.null(weights)) 1 else d[[weights]]
  fit <- coxph(as.formula(formula), d, weights = w, ties = ties, robust = FALSE,
               control = coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 100))
  list(data = data, formula = formula, weights = weights, ties = ties, params = unname(coef(fit)),
       bse = sqrt(diag(fit$var)), llf = fit$loglik[2], df = unname(fit$df),
       # With strata, survival 3.5-3 gives residuals of a penalised fit that do not add up to 0.
       martingale = if (!grepl("strata", formula)) unname(fit$residuals[1:10]))
}

# mgcv handles ties as Breslow does. With even knots, its "cr" basis and penalty are those of s().
gbsg <- read.csv("gbsg.csv")
ages <- data.frame(age = c(15, 30, 40, 50, 60, 70, 90), nodes = 1, hormon = 0)
smooth <- function(formula, ...) {
  fit <- gam(formula, family = cox.ph(), data = gbsg, weights = event, method = "REML", ...)
  rows <- predict(fit, ages, type = "lpmatrix")
  gaps <- sweep(rows, 2, rows[4, ])
  list(log_ratio = c(gaps %*% coef(fit)), se = sqrt(rowSums(gaps %*% fit$Vp * gaps)),
       edf = sum(fit$edf), weight = unname(fit$sp))
}
even <- list(age = seq(20, 80, 10))
unscaled <- gam.control(scalePenalty = FALSE, epsilon = 1e-12)
natural <- stop ~ s(age, bs = "cr", k = 7) + nodes + hormon

write_json(list(
  coxph = list(
    pspline = fixed("gbsg", "Surv(stop, event) ~ hormon + pspline(age, theta=0.7)"),
    two = fixed("veteran", paste("Surv(stop, event) ~ pspline(age, df=3, theta=0.9) +",
                                 "pspline(karno, theta=0.5, nterm=6, degree=2) + strata(trt)")),
    boundary = fixed("lung", "Surv(stop, event) ~ pspline(age, theta=0.8, Boundary.knots=c(45, 75))",
                     ties = "breslow"),
    entry = fixed("heart", "Surv(start, stop, event) ~ transplant + pspline(age, theta=0.9)"),
    counts = fixed("gbsg", "Surv(stop, event) ~ pspline(nodes, theta=0.9)", "count"),
    ridge = fixed("veteran", "Surv(stop, event) ~ trt + ridge(age, karno, theta=5) + offset(shift)"),
    unscaled = fixed("gbsg", "Surv(stop, event) ~ ridge(age, nodes, hormon, theta=20, scale=FALSE)"),
    alone = fixed("lung", "Surv(stop, event) ~ sex + ridge(age, theta=40)")
  ),
  ages = ages$age,
  mgcv = list(
    fixed = smooth(natural, knots = even, sp = 2000, control = unscaled),
    chosen = smooth(natural, knots = even, control = unscaled),
    default = smooth(stop ~ s(age) + nodes + hormon)
  )
), "penalised.json", digits = 12, auto_unbox = TRUE, null = "null")
