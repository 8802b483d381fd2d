# Writes accuracy.json from the CSV files in this folder. Usage: Rscript make_accuracy.R FOLDER
suppressMessages({ library(survival); library(riskRegression); library(prodlim); library(jsonlite) })
setwd(commandArgs(TRUE)[1])
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-14, iter.max = 100)
read <- function(name) read.csv(paste0(name, ".csv"))
veteran <- read("veteran"); lung <- read("lung"); heart <- read("heart"); cgd <- read("cgd")
gbsg <- read("gbsg"); myeloid <- read("myeloid")
values <- function(found) c(found$concordance, sqrt(found$var))
cox <- function(formula, data, ...) do.call(coxph, list(formula, data, control = tight, model = TRUE, ...))

plain <- cox(Surv(stop, event) ~ karno + age, veteran)
smaller <- cox(Surv(stop, event) ~ trt + celltype, veteran)
both <- concordance(plain, smaller)
half <- cox(Surv(stop, event) ~ nodes + hormon, gbsg[c(TRUE, FALSE), ])
out <- list(concordance = list(
  plain = values(concordance(plain)),
  ties = values(concordance(cox(Surv(stop, event) ~ sex + ph.ecog, lung))),
  strata = values(concordance(cox(Surv(stop, event) ~ karno + strata(celltype), veteran))),
  offset = values(concordance(cox(Surv(stop, event) ~ karno + offset(shift), veteran))),
  weights = values(concordance(cox(Surv(stop, event) ~ karno + age, veteran, weights = veteran$share))),
  entry = values(concordance(cox(Surv(start, stop, event) ~ trt + sex, myeloid))),
  histories = values(concordance(cox(Surv(start, stop, event) ~ age + transplant, heart, cluster = heart$id))),
  recurrent = values(concordance(cox(Surv(start, stop, event) ~ treat + age, cgd, cluster = cgd$id))),
  uno = values(concordance(cox(Surv(stop, event) ~ age + sex, lung), timewt = "n/G2", ymax = 20)),
  new = values(concordance(half, newdata = gbsg[c(FALSE, TRUE), ])),
  difference = c(-diff(both$concordance), sqrt(c(1, -1) %*% both$var %*% c(1, -1)))
))

# The average effect: rows split at every failure time, and weighted by S(t-) / Y(t) there.
average <- function(data, terms, ties) {
  km <- survfit(Surv(stop, event) ~ 1, data)
  split <- survSplit(Surv(stop, event) ~ ., data, cut = km$time, start = "start")
  split$jump <- (c(1, km$surv)[seq_along(km$time)] / km$n.risk)[match(split$stop, km$time)]
  unname(coef(cox(reformulate(terms, "Surv(start, stop, event)"), split, weights = split$jump, ties = ties)))
}
out$average <- list(efron = average(lung, c("age", "sex"), "efron"),
                    breslow = average(lung, c("age", "sex"), "breslow"))

# Observed risks in each arm, with a made-up second cause.
km <- summary(survfit(Surv(stop, event) ~ hormon, gbsg, conf.type = "log-log"), times = 1500)
out$kaplan_meier <- list(observed = 1 - km$surv, se = km$std.err, lower = 1 - km$upper, upper = 1 - km$lower)
gbsg$cause <- factor(gbsg$event * (1 + (gbsg$count == 3)))
aj <- summary(survfit(Surv(stop, cause) ~ hormon, gbsg), times = 1500)
out$aalen_johansen <- list(observed = aj$pstate[, 2], se = aj$std.err[, 2])

# Any risks can be scored, so these are made up. They are tied, as the times are.
lung$risk <- (lung$age - 30 + 10 * lung$ph.ecog) / 100
lung$cause <- lung$event * (1 + (lung$count == 3))
scores <- function(formula) {
  got <- Score(list(lung$risk), formula, lung, times = c(6, 15), cause = 1, null.model = FALSE)
  list(estimate = c(got$AUC$score$AUC, got$Brier$score$Brier), se = c(got$AUC$score$se, got$Brier$score$se))
}
out$scores <- list(alone = scores(Hist(stop, event) ~ 1), competing = scores(Hist(stop, cause) ~ 1))
write_json(out, "accuracy.json", digits = I(12), pretty = TRUE)
