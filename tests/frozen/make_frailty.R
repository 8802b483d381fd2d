# Writes frailty.json: what survival and coxme give for models with random terms, with their data.
# Usage, in this folder: Rscript make_frailty.R
suppressMessages({ library(survival); library(coxme); library(jsonlite) })

kidney <- survival::kidney[c("id", "time", "status", "age", "sex")]
rats <- subset(survival::rats, sex == "f")[c("litter", "rx", "time", "status")]
set.seed(1)
n <- 240
trial <- data.frame(centre = rep(1:12, each = 20), ward = rep(1:3, 80), nurse = sample(8, n, TRUE),
                    arm = rbinom(n, 1, 0.5), x = round(rnorm(n), 2), s = rbinom(n, 1, 0.5))
risk <- with(trial, exp(0.5 * x + arm * rnorm(12, -0.5, 0.8)[centre] + rnorm(12, 0, 0.7)[centre] +
                        rnorm(36, 0, 0.6)[3 * centre + ward - 3] + rnorm(8, 0, 0.5)[nurse]))
event <- rexp(n, risk); censoring <- runif(n, 0, 4)
trial$time <- ceiling(40 * pmin(event, censoring)); trial$status <- 1 * (event < censoring)
trial$entry <- floor(trial$time * runif(n) * rbinom(n, 1, 0.3))
data <- list(kidney = kidney, rats = rats, trial = trial)
control <- coxph.control(eps = 1e-11, toler.chol = 1e-13, iter.max = 200, outer.max = 100)

# `ours` is the same model in nphformula's words. With `split`, R has a row for each event time.
cases <- list()
add <- function(name, left, right, group, dist, theta = NULL, ties = "efron", ours = right, split = FALSE) {
  rows <- data[[name]]; outcome <- left
  if (split) {
    rows <- survSplit(Surv(time, status) ~ ., rows, cut = unique(rows$time[rows$status == 1]))
    outcome <- "Surv(tstart, time, status)"
  }
  fit_at <- function(option) coxph(as.formula(sprintf("%s ~ %s + frailty(%s, dist='%s', sparse=FALSE, %s)",
    outcome, right, group, dist, option)), rows, ties = ties, control = control)
  loglike <- function(theta) fit_at(sprintf("theta=%.15g", theta))$history[[1]]$c.loglik
  case <- list(data = name, ties = ties, formula = sprintf("%s ~ %s + frailty(%s, dist='%s'%s)",
    left, ours, group, dist, if (is.null(theta)) "" else paste0(", theta=", theta)))
  if (is.null(theta) && dist == "gamma") {  # R's own search stops early.
    best <- optimize(loglike, c(0.001, 3), maximum = TRUE, tol = 1e-7); theta <- best$maximum
    fall <- function(theta) 2 * (best$objective - loglike(theta)) - qchisq(0.95, 1)
    statistic <- 2 * (best$objective - tail(coxph(as.formula(paste(outcome, "~", right)), rows, ties = ties)$loglik, 1))
    case$pvalue <- pchisq(statistic, 1, lower.tail = FALSE) / 2
    case$limits <- c(if (statistic < qchisq(0.95, 1)) 0 else uniroot(fall, c(1e-4, theta), tol = 1e-8)$root,
                     uniroot(fall, c(theta, 5), tol = 1e-8)$root)
  } else if (is.null(theta)) {
    history <- fit_at("eps=1e-9")$history[[1]]$history; theta <- history[nrow(history), "theta"]
  }
  fit <- fit_at(sprintf("theta=%.15g", theta))
  random <- grepl("^(gamma|gauss):", names(coef(fit))); se <- sqrt(diag(fit$var))
  cases[[length(cases) + 1]] <<- c(case, list(variance = unname(theta), params = I(unname(coef(fit)[!random])),
    se = I(se[!random]), effects = unname(coef(fit)[random]), effect_se = se[random]),
    if (dist == "gamma") list(llf = loglike(theta)))
}
right <- "Surv(time, status)"
for (dist in c("gamma", "gauss")) for (theta in list(0.7, NULL)) {
  add("kidney", right, "age + sex", "id", dist, theta)
  add("rats", right, "rx", "litter", dist, theta, "breslow")
  add("trial", "Surv(entry, time, status)", "arm + x + strata(s)", "centre", dist, theta)
  add("kidney", right, "age + sex + I(sex * log(time))", "id", dist, theta, ours = "age + sex + sex:log(t)", split = TRUE)
}

# coxme maximises another approximation, so it is compared at the variances that it is given.
mixed <- lapply(list(
  list("(1 | centre/ward)", "(1 | centre/ward)", list(c(0.3, 0.5)), c(0.5, 0.3)),
  list("(1 | centre) + (1 | nurse)", "(1 | centre) + (1 | nurse)", list(0.5, 0.2), c(0.5, 0.2)),
  list("(1 | centre) + (arm | centre)", "(1 | centre) + (0 + arm | centre)", list(0.5, 0.4), c(0.5, 0.4))),
  function(case) {
    formula <- as.formula(paste("Surv(time, status) ~ arm + x +", case[[1]]))
    control <- coxme.control(eps = 1e-11, toler.chol = 1e-13, iter.max = 100, inner.iter = 100, sparse = c(1000, 0))
    fit <- coxme(formula, trial, vfixed = case[[3]], control = control)
    list(formula = paste("Surv(time, status) ~ arm + x +", case[[2]]), variances = case[[4]],
         params = unname(fixef(fit)), se = unname(sqrt(diag(vcov(fit)))), llf = unname(fit$loglik[2]),
         estimated = unname(sort(unlist(VarCorr(coxme(formula, trial, control = control))))))
  })
write_json(list(data = data, coxph = cases, coxme = mixed), "frailty.json", digits = 10, auto_unbox = TRUE, dataframe = "columns")
