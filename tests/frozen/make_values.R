# Writes the CSV files and values.json in this folder. Usage: Rscript make_values.R FOLDER
# A time-varying model is fitted to rows split at every failure time, where t is a column.
suppressMessages({ library(survival); library(splines); library(jsonlite) })
setwd(commandArgs(TRUE)[1])
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-14, iter.max = 100)

export <- function(name, ...) {
  d <- na.omit(data.frame(...))
  i <- seq_len(nrow(d))
  d <- cbind(d, count = 1 + i %% 3, share = 0.4 + (i * 7) %% 11 / 8, shift = ((i * 5) %% 7 - 2) / 10)
  write.csv(d, paste0(name, ".csv"), row.names = FALSE, quote = FALSE)
}
with(ovarian, export("ovarian", stop = futime, event = fustat, age, rx))
with(veteran, export("veteran", stop = time, event = status, karno, age, trt, celltype))
with(lung, export("lung", stop = ceiling(time / 30), event = status - 1, age, sex, ph.ecog, inst))
with(heart, export("heart", start, stop, event, age = round(age, 4), surgery, transplant, id))
with(cgd, export("cgd", start = tstart, stop = tstop, event = status, treat = as.numeric(treat),
                 age, hospital = as.numeric(hos.cat), id))
with(gbsg, export("gbsg", stop = rfstime, event = status, nodes = round(log(nodes), 4), hormon, age))
with(subset(myeloid, id <= 150),
     export("myeloid", start = (id %% 4) * floor(futime / 5), stop = futime, event = death, trt, sex))

# `ours` is the right side in nphformula; `split` is R's on split rows, where the effects vary.
case <- function(data, ours, split = NULL, ties = "efron", weights = NULL, scale = "rank",
                 tt = NULL, basis = NULL) as.list(environment())
df4 <- function(t) ns(unique(t), df = 4, intercept = TRUE)
knots <- function(t) ns(t, knots = c(0.3, 0.6), intercept = TRUE)
cases <- list(
  untied = case("ovarian", "age + rx"),
  one_covariate = case("ovarian", "age"),
  factor = case("veteran", "karno + celltype + age"),
  strata = case("veteran", "karno + trt + strata(celltype)"),
  offset = case("veteran", "karno + age + offset(shift)"),
  heavy_ties = case("lung", "age + sex + ph.ecog"),
  heavy_ties_breslow = case("lung", "age + sex + ph.ecog", ties = "breslow"),
  counts = case("lung", "age + ph.ecog + strata(sex)", weights = "count"),
  counts_breslow = case("veteran", "karno + celltype", ties = "breslow", weights = "count"),
  sampling = case("lung", "age + ph.ecog + strata(sex) + offset(shift)", weights = "share"),
  sampling_breslow = case("veteran", "karno + trt", ties = "breslow", weights = "share"),
  clusters = case("veteran", "karno + trt + cluster(age)"),
  entry = case("myeloid", "trt + sex"),
  entry_counts = case("myeloid", "trt + shift + strata(sex)", weights = "count"),
  start_stop = case("heart", "age + surgery + transplant"),
  start_stop_breslow = case("heart", "age + transplant + offset(shift)", ties = "breslow"),
  start_stop_counts = case("heart", "age + transplant + strata(surgery)", weights = "count"),
  recurrent = case("cgd", "treat + age + cluster(id)"),
  recurrent_all = case("cgd", "treat + age + strata(hospital) + cluster(id)", weights = "share"),
  tt = case("veteran", "trt + karno + karno:log(t + 20)", "trt + karno + I(karno * log(t + 20))",
            scale = "time", tt = "trt + karno + tt(karno)"),
  tt_breslow = case("lung", "sex + age:log(t + 20)", "sex + I(age * log(t + 20))",
                    ties = "breslow", scale = "time", tt = "sex + tt(age)"),
  varying_untied = case("ovarian", "age:I(1 - t) + rx", "I(age * (1 - t)) + rx"),
  varying_steps = case("veteran", "karno:step(0.4) + age:step(0.5, -0.3)",
                       "I(karno * (t <= 0.4)) + I(karno * (t > 0.4)) + I(age * ifelse(t <= 0.5, 1, -0.3))"),
  varying_strata = case("veteran", "karno:log(t) + trt + strata(celltype) + offset(shift)",
                        "I(karno * log(t)) + trt + strata(celltype) + offset(shift)"),
  varying_counts = case("lung", "age + ph.ecog + ph.ecog:t", "age + ph.ecog + I(ph.ecog * t)",
                        weights = "count"),
  varying_sampling = case("lung", "age:sqrt(t) + ph.ecog + strata(sex)",
                          "I(age * sqrt(t)) + ph.ecog + strata(sex)", weights = "share"),
  varying_entry = case("myeloid", "trt:I(1 - t) + sex", "I((trt == 'B') * (1 - t)) + sex",
                       ties = "breslow"),
  varying_start_stop = case("heart", "age + transplant + transplant:t",
                            "age + transplant + I(transplant * t)"),
  varying_recurrent = case("cgd", "treat:log(t) + age + cluster(id)",
                           "I(treat * log(t)) + age + cluster(id)", weights = "count"),
  interpolated = case("gbsg", "nodes + nodes:log(t) + hormon:I(1 - t) + age:sqrt(t)",
                      "nodes + I(nodes * log(t)) + I(hormon * (1 - t)) + I(age * sqrt(t))"),
  spline_df = case("veteran", "karno:spline(df=4) + trt", "I(karno * predict(basis, t)) + trt",
                   basis = df4),
  spline_knots = case("veteran", "karno:spline(knots=[0.3, 0.6]) + trt",
                      "I(karno * predict(basis, t)) + trt", basis = knots, weights = "count")
)

some <- function(n, count) unique(round(seq(1, n, length.out = min(n, count))))
# Enough rows to locate a fault, and sums of squares that involve all of them.
digest <- function(values) {
  values <- unname(as.matrix(values))
  at <- some(nrow(values), 12)
  list(at = at - 1, values = values[at, , drop = FALSE], squares = I(colSums(values^2)))
}
at_times <- function(curve, times, what) c(what == "surv", curve[[what]])[findInterval(times, curve$time) + 1]
area <- function(curve, from, to) {
  edges <- c(from, curve$time[curve$time > from & curve$time < to], to)
  sum(diff(edges) * at_times(curve, head(edges, -1), "surv"))
}

compute <- function(case) {
  d <- read.csv(paste0(case$data, ".csv"), stringsAsFactors = TRUE)
  outcome <- if (is.null(d$start)) "Surv(stop, event) ~" else "Surv(start, stop, event) ~"
  d$row <- seq_len(nrow(d))
  d$w <- if (is.null(case$weights)) 1 else as.numeric(d[[case$weights]])
  failed <- d[d$event == 1, ]
  times <- sort(unique(failed$stop))
  t <- cumsum(tapply(failed$w, failed$stop, sum)) / sum(failed$w)
  t <- if (case$scale == "time") times else as.vector(t)
  basis <- if (!is.null(case$basis)) case$basis(t)
  varies <- !is.null(case$split)
  split_up <- function(rows) {
    if (is.null(rows$start)) rows$start <- 0
    rows <- survSplit(data = rows, cut = times, start = "start", end = "stop", event = "event")
    rows$t <- t[pmax(findInterval(rows$stop, times), 1)]
    rows
  }
  rows <- if (varies) split_up(d) else d
  text <- if (varies) paste("Surv(start, stop, event) ~", case$split) else paste(outcome, case$ours)
  # Split rows of one row must stay one unit of the robust variance.
  if (varies && identical(case$weights, "share")) text <- paste(text, "+ cluster(row)")
  fit <- coxph(as.formula(text), rows, weights = w, ties = case$ties, control = tight, model = TRUE, x = TRUE)
  out <- list(data = case$data, formula = paste(outcome, case$ours), robust = !is.null(fit$naive.var),
              options = Filter(length, list(ties = case$ties, time_scale = case$scale, weights = case$weights)),
              llnull = fit$loglik[1], llf = fit$loglik[2])

  direct <- if (is.null(case$tt)) fit else
    coxph(as.formula(paste(outcome, case$tt)), d, ties = case$ties, control = tight,
          tt = function(x, t, ...) x * log(t + 20))
  shown <- times[some(length(times), 6)]
  if (is.null(basis)) {
    out$params <- I(unname(coef(direct)))
    out$bse <- I(sqrt(diag(direct$var)))
  } else {
    b <- predict(basis, t[match(shown, times)])
    out$effect <- list(times = shown, coef = drop(b %*% coef(fit)[1:4]),
                       se = sqrt(diag(b %*% fit$var[1:4, 1:4] %*% t(b))))
  }

  collapsed <- function(type) residuals(fit, type, collapse = rows$row)
  out$residuals <- list(martingale_residuals = digest(collapsed("martingale")),
                        deviance_residuals = digest(collapsed("deviance")))
  stratum <- if (is.null(fit$strata)) 0 * rows$stop else as.integer(fit$strata)
  sorted <- order(stratum, rows$stop)
  by_failure <- function(type) {
    as.matrix(residuals(fit, type))[order(rows$row[sorted][rows$event[sorted] == 1]), ]
  }
  if (is.null(basis)) {
    out$residuals$score_residuals <- digest(collapsed("score"))
    out$residuals$dfbeta <- digest(collapsed("dfbeta"))
    out$residuals$schoenfeld_residuals <- digest(by_failure("schoenfeld"))
  }
  if (!varies) {
    out$residuals$scaled_schoenfeld_residuals <- digest(by_failure("scaledsch"))
    out$ph_test <- sapply(c("km", "rank", "identity", "log"), function(transform) {
      unname(cox.zph(fit, transform)$table)
    }, simplify = FALSE)
  }

  # Curves end within every stratum's follow-up.
  shown <- seq(times[1], min(tapply(rows$stop, stratum, max)), length.out = 6)
  landmark <- shown[2]
  history <- function(new, edges) {
    new <- transform(new, start = head(edges, -1), stop = edges[-1], event = 0, subject = 1)
    survfit(fit, if (varies) split_up(new) else new, id = subject, se.fit = FALSE)
  }
  out$times <- shown
  out$subjects <- lapply(c(2, nrow(d) - 3), function(i) {
    curve <- if (varies) history(d[i, ], c(0, max(d$stop))) else survfit(fit, d[i, ])
    one <- list(row = i - 1, survival = at_times(curve, shown, "surv"),
                rmst = sapply(shown, area, curve = curve, from = 0),
                median = unname(quantile(curve, 0.5, conf.int = FALSE))[1])
    later <- list(time = curve$time, surv = curve$surv / at_times(curve, landmark, "surv"))
    one$landmark <- list(survival = at_times(later, shown[-1], "surv"),
                         rmst = sapply(shown[-1], area, curve = later, from = landmark))
    if (!varies) {
      s <- summary(curve, times = shown, extend = TRUE)
      one[c("se", "lower", "upper")] <- s[c("std.err", "lower", "upper")]
      one$median_limits <- unname(unlist(quantile(curve, 0.5))[2:3])
      s <- summary(survfit(fit, d[i, ], conf.type = "log-log"), times = shown[-1], extend = TRUE)
      one$log_log <- s[c("lower", "upper")]
    }
    one
  })
  if (is.null(fit$strata) && ncol(fit$y) == 3) {
    edges <- c(0, shown[2], times[length(times) %/% 2] + shown[2], max(d$stop))
    curve <- history(d[c(4, 9, 20), ], edges)
    out$history <- list(rows = c(3, 8, 19), edges = edges, survival = at_times(curve, shown, "surv"))
  }
  if (!varies) {
    base <- basehaz(fit, centered = FALSE)
    groups <- if (is.null(base$strata)) list(base) else unname(split(base, base$strata))
    # R's baseline is at the weighted mean offset; ours is at an offset of zero.
    at_zero <- if (grepl("offset", text)) exp(-weighted.mean(d$shift, d$w)) else 1
    out$baseline <- at_zero * unlist(lapply(groups, at_times, shown, "hazard"))
  }
  out
}

lines <- sapply(names(cases), function(name) {
  message(name)
  paste0('"', name, '": ', toJSON(compute(cases[[name]]), digits = I(12), auto_unbox = TRUE, na = "null"))
})
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "values.json")
