# Freeze model-free curves and tests. From the project's root:
#     Rscript tests/frozen/make_survfit.R
library(survival)
library(cmprsk)
library(jsonlite)

made_up <- function(d, time) {
  row <- seq_len(nrow(d))
  transform(
    d, row = row, start = ifelse(row %% 3 == 0, floor(time / 3), 0), whole = 1 + row %% 3,
    sampling = 1 + row %% 3 / 2, site = row %% 40
  )
}
colon <- read.csv("nphformula/datasets/colon.csv")
colon$time <- ceiling(colon$time / 30)
colon <- made_up(colon, colon$time)
mgus <- read.csv("nphformula/datasets/mgus2.csv")
mgus$time <- ifelse(mgus$pstat == 1, mgus$ptime, mgus$futime)
mgus$cause <- ifelse(mgus$pstat == 1, 1, 2 * mgus$death)
mgus$old <- findInterval(mgus$age, c(65, 75))
mgus <- made_up(mgus, mgus$time)
times <- c(12, 36, 60)

survival_of <- function(formula, ...) {
  fit <- do.call(survfit, list(formula, colon, conf.type = "log-log", ...))
  at <- summary(fit, times = times, rmean = 60)
  list(
    estimate = at$surv, se = at$std.err, lower = at$lower, upper = at$upper, at_risk = at$n.risk,
    median = unname(at$table[, c("median", "0.95LCL", "0.95UCL")]),
    rmst = unname(at$table[, c("rmean", "se(rmean)")])
  )
}
incidence_of <- function(formula) {
  at <- summary(survfit(formula, mgus, id = row), times = times, rmean = 60)
  list(estimate = at$pstate[, 2], se = at$std.err[, 2], time_lost = unname(at$table[3:4, "rmean"]))
}
gray <- function(...) cuminc(mgus$time, mgus$cause, ...)$Tests[1, "stat"]

frozen <- list(
  times = times,
  survival = list(
    plain = survival_of(Surv(time, status) ~ rx),
    entry = survival_of(Surv(start, time, status) ~ rx),
    whole = survival_of(Surv(time, status) ~ rx, weights = colon$whole),
    sampling = survival_of(Surv(time, status) ~ rx, weights = colon$sampling, robust = TRUE),
    clusters = survival_of(Surv(time, status) ~ rx, cluster = colon$site, robust = TRUE)
  ),
  followup = unname(summary(
    survfit(Surv(time, 1 - status) ~ rx, colon, conf.type = "log-log")
  )$table[, c("median", "0.95LCL", "0.95UCL")]),
  incidence = list(
    plain = incidence_of(Surv(time, factor(cause)) ~ sex),
    entry = incidence_of(Surv(start, time, factor(cause)) ~ sex)
  ),
  logrank = list(
    plain = survdiff(Surv(time, status) ~ rx, colon)$chisq,
    rho = survdiff(Surv(time, status) ~ rx, colon, rho = 1)$chisq,
    strata = survdiff(Surv(time, status) ~ rx + strata(sex, extent), colon, rho = 0.5)$chisq,
    crossed = survdiff(Surv(time, status) ~ rx + sex, colon)$chisq,
    clusters = coxph(Surv(time, status) ~ rx + strata(sex) + cluster(site), colon, ties = "breslow")$rscore,
    sampling = coxph(
      Surv(start, time, status) ~ rx, colon, weights = sampling, id = row, ties = "breslow", robust = TRUE
    )$rscore
  ),
  gray = list(
    plain = gray(mgus$sex),
    three = gray(mgus$old, rho = 1),
    strata = gray(mgus$old, strata = mgus$sex)
  )
)
write_json(frozen, "tests/frozen/survfit.json", digits = 10, auto_unbox = TRUE, na = "null")
