# Writes competing.json in this folder. Usage: Rscript make_competing.R FOLDER
suppressMessages({ library(survival); library(cmprsk); library(riskRegression); library(prodlim); library(jsonlite) })
setwd(commandArgs(TRUE)[1])
d <- subset(mgus2, !is.na(mspike))
d <- transform(d, time = ifelse(pstat == 1, ptime, futime), male = +(sex == "M"),
               cause = ifelse(pstat == 1, 1, 2 * death))
d$start <- (d$id %% 4) * floor(d$time / 5)
new <- data.frame(age = c(60, 80), male = c(0, 1), mspike = c(2, 0.8))
times <- c(12, 60, 180)
at <- function(curve) curve[findInterval(times, curve[, 1]), -1]

# Fine and Gray's model, with Breslow's ties.
fine_gray <- function(terms, cause, fixed, varying = NULL, tf = NULL) {
  args <- list(d$time, d$cause, d[fixed], failcode = cause, gtol = 1e-12, maxiter = 50)
  if (length(varying)) args <- c(args, list(cov2 = d[varying], tf = tf))
  fit <- do.call(crr, args)
  curves <- do.call(predict, c(list(fit, as.matrix(new[fixed])), if (length(varying)) list(as.matrix(new[varying]))))
  list(terms = terms, cause = cause, params = unname(fit$coef), bse = sqrt(diag(fit$var)),
       llf = fit$loglik, llnull = fit$loglik.null, incidence = as.vector(at(curves)))
}

# Incidence from cause-specific fits: by subject, then cause, then time.
multi_state <- function(outcome, terms, ties) {
  fit <- coxph(as.formula(paste(outcome, "~", terms)), d, id = id, ties = ties, model = TRUE,
               eps = 1e-12, toler.chol = 1e-14)
  one <- function(i) summary(survfit(fit, new[i, ]), times = times)$pstate[, 1, -1]
  list(outcome = outcome, terms = terms, ties = ties, incidence = as.vector(sapply(1:2, one)))
}

# Aalen and Johansen's estimate: by sex, then cause, then time.
observed <- function(outcome) {
  one <- function(s) {
    fit <- summary(survfit(as.formula(paste(outcome, "~ 1")), d[d$sex == s, ], id = id), times = times)
    c(fit$pstate[, -1], fit$std.err[, -1])
  }
  both <- sapply(c("F", "M"), one)
  list(outcome = outcome, incidence = as.vector(both[1:6, ]), se = as.vector(both[7:12, ]))
}

# The accuracy of a fixed score. Score gets two causes only: with more, its error of the AUC changes
# with how the competing ones are numbered.
accuracy <- function() {
  # Scores that are equal but for rounding must tie on every machine.
  risk <- outer(plogis(round(d$mspike - d$age / 25, 8)), times / 180)
  got <- Score(list(risk), Hist(time, cause) ~ 1, d, times = times, cause = 1, null.model = FALSE)
  with(got, list(auc = AUC$score$AUC, auc_se = AUC$score$se,
                 brier = Brier$score$Brier, brier_se = Brier$score$se))
}

plain <- "Surv(time, factor(cause))"
late <- "Surv(start, time, factor(cause))"
write_json(list(
  new = new, times = times,
  fine_gray = list(
    constant = fine_gray("age + male + mspike", 1, c("age", "male", "mspike")),
    varying = fine_gray("male + age + age:log(t) + mspike:t", 2, c("male", "age"),
                        c("age", "mspike"), function(t) cbind(log(t), t))),
  multi_state = list(
    constant = multi_state(plain, "age + male + mspike", "breslow"),
    entry = multi_state(late, "age + mspike", "breslow")),
  observed = list(plain = observed(plain), entry = observed(late)),
  accuracy = accuracy()
), "competing.json", digits = I(13), auto_unbox = TRUE)
