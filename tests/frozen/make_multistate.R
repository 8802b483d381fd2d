# Writes multistate.json: Rscript make_multistate.R, in this folder. It needs survival 3.7 or later.
library(survival)
library(jsonlite)
set.seed(1)

# Subjects fall ill and recover, until they die. Times are whole days, so many are tied.
history <- function(id) {
  arm <- id %% 2
  x <- round(rnorm(1), 2)
  state <- if (id %% 7 == 0) "ill" else "well"
  end <- sample(20:60, 1)
  start <- 0
  rows <- NULL
  while (start < end && state != "dead") {
    rates <- if (state == "well") {
      c(ill = 0.05 * exp(0.4 * x - 0.5 * arm), dead = 0.01 * exp(0.5 * x))
    } else {
      c(well = 0.06 * exp(0.5 * arm), dead = 0.04 * exp(0.3 * x))
    }
    stop <- start + ceiling(rexp(1, sum(rates)))
    to <- if (stop > end) "censored" else sample(names(rates), 1, prob = rates)
    rows <- rbind(rows, data.frame(id, start, stop = min(stop, end), state, to, arm, x))
    start <- stop
    state <- to
  }
  rows
}
rows <- do.call(rbind, lapply(1:150, history))
rows$g <- rows$id %% 3 == 0
rows$w <- 1 + (rows$id %% 4) / 3
d <- transform(rows, to = factor(to, c("censored", "well", "ill", "dead")),
               state = factor(state, c("well", "ill", "dead")))
times <- c(12, 25, 40)
newdata <- data.frame(arm = c(0, 1), x = c(-1, 1.5))

# With Efron's ties, R's multi-state hazards differ from those of its own fits to single transitions.
fit <- coxph(Surv(start, stop, to) ~ arm + x, d, id = id, istate = state, ties = "breslow")
predicted <- function(curves) {
  at <- findInterval(times, curves$time)
  # By subject, then state, then time.
  list(states = curves$states, probability = c(aperm(curves$pstate[at, , ], c(1, 3, 2))))
}
observed <- function(curves) {
  at <- findInterval(times, curves$time)
  list(probability = c(curves$pstate[at, ]), se = c(curves$std.err[at, ]))
}
formula <- Surv(start, stop, to) ~ 1
write_json(list(
  survival = as.character(packageVersion("survival")), rows = as.list(rows), times = times,
  from_well = predicted(survfit(fit, newdata, p0 = c(1, 0, 0))),
  from_ill = predicted(survfit(fit, newdata, p0 = c(0, 1, 0), start.time = 5.5)),
  markov = coef(summary(coxph(Surv(start, stop, to == "dead") ~ arm + x + entered,
                              transform(subset(d, state == "ill"), entered = start),
                              ties = "breslow", cluster = id)))["entered", c(1, 4)],
  observed = observed(survfit(formula, d, id = id, istate = state)),
  observed_arm = observed(survfit(formula, subset(d, arm == 1), id = id, istate = state)),
  observed_weighted = observed(survfit(formula, d, id = id, istate = state, weights = w)),
  observed_landmark = observed(survfit(formula, d, id = id, istate = state, start.time = 5.5)),
  transitions = unclass(survcheck(formula, d, id = id, istate = state)$transitions)
), "multistate.json", digits = NA, auto_unbox = TRUE)
