# Writes censoring.json, for weights that depend on covariates. Usage: Rscript make_censoring.R FOLDER
suppressMessages({
  library(survival); library(riskRegression); library(prodlim); library(cmprsk); library(rms)
  library(jsonlite)
})
setwd(commandArgs(TRUE)[1])
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-14, iter.max = 100)

# Censoring depends on x and on the era. The times are distinct, and the days are tied.
set.seed(1)
n <- 400
d <- data.frame(x = round(rnorm(n), 3), arm = rbinom(n, 1, 0.5), era = sample(3, n, TRUE))
event <- rexp(n, 0.5 * exp(0.8 * d$x - 0.4 * d$arm)); other <- rexp(n, 0.3)
leaves <- rexp(n, 0.2 * exp(0.6 * d$x + 0.4 * d$era - 0.5))
d$time <- round(pmin(event, other, leaves), 7)
d$cause <- ifelse(leaves < pmin(event, other), 0, ifelse(event < other, 1, 2))
d$status <- 1 * (d$cause == 1); d$day <- ceiling(20 * d$time)
d$risk <- 1 - exp(-0.4 * exp(d$x))
out <- list(data = d)

fine_gray <- function(time, group) {
  fit <- crr(time, d$cause, cbind(d$x, d$arm), cengroup = group, gtol = 1e-12, maxiter = 50)
  list(params = unname(fit$coef), bse = sqrt(diag(fit$var)), llf = fit$loglik,
       incidence = tail(predict(fit, c(0.5, 1))[, 2], 1))
}
out$crr <- list(time = fine_gray(d$time, d$era), day = fine_gray(d$day, d$era))

scores <- function(formula) {
  got <- Score(list(d$risk), formula, d, times = 1, cause = 1, null.model = FALSE,
               cens.model = "cox", conservative = TRUE)
  c(got$AUC$score$AUC, got$Brier$score$Brier)
}
out$scores <- list(status = scores(Hist(time, status) ~ x + era), cause = scores(Hist(time, cause) ~ x + era))

# The calibration slope and curve at time 1, weighted by a Cox model of censoring with strata.
censoring <- coxph(Surv(time, cause == 0) ~ x + strata(era), d, control = tight)
at <- transform(d, time = pmin(time, 1))
w <- exp(predict(censoring, at, type = "expected")) * (d$cause > 0 | d$time > 1)
case <- d$cause == 1 & d$time <= 1; u <- log(-log(1 - d$risk))
regress <- function(formula) {
  glm(formula, quasibinomial("cloglog"), weights = w, control = glm.control(1e-15, 200))
}
knots <- quantile(u, if (sum(case) >= 100) c(0.05, 0.35, 0.65, 0.95) else c(0.1, 0.5, 0.9), type = 1)
out$calibration <- c(mean(w * case) / mean(d$risk), unname(coef(regress(case ~ u))[2]),
                     mean(abs(fitted(regress(case ~ rcs(u, knots))) - d$risk)))

# The decision curve, from the Aalen-Johansen estimate among those who are treated.
out$net_benefit <- sapply(c(0.2, 0.4), function(p) {
  risk <- summary(survfit(Surv(time, factor(cause)) ~ 1, d[d$risk >= p, ]), times = 1)$pstate[2]
  mean(d$risk >= p) * (risk - (1 - risk) * p / (1 - p))
})

# rms's observed survival in groups of predictions.
out$groups <- unname(groupkm(d$risk, Surv(d$time, d$status), cuts = c(0, median(d$risk), 1), u = 1)[, "KM"])

# The average effect: rows split at every event, and weighted by 1 / G(t- | x) there.
d$id <- seq_len(n)
censoring <- coxph(Surv(day + 0.5 * (status == 0), status == 0) ~ x + strata(arm), d, control = tight)
split <- survSplit(Surv(day, status) ~ ., d, cut = 1:30, start = "start")
split <- split[split$day <= 30, ]
split$w <- exp(predict(censoring, transform(split, status = 1), type = "expected"))
out$average <- unname(coef(coxph(Surv(start, day, status) ~ x + arm, split, weights = w, control = tight)))
write_json(out, "censoring.json", digits = I(12), dataframe = "columns", auto_unbox = TRUE)
