# Writes subgroups.json in this folder. Usage: Rscript make_subgroups.R FOLDER
suppressMessages({ library(survival); library(cmprsk); library(jsonlite) })
setwd(commandArgs(TRUE)[1])
bundled <- function(name) read.csv(file.path("../../nphformula/datasets", paste0(name, ".csv")))

# tests/results/test_subgroups.py makes the same columns.
gbsg <- transform(bundled("gbsg"), share = 0.5 + pid %% 7 / 4, count = 1 + pid %% 3, clinic = pid %% 40,
                  entry = pid %% 4 * floor(rfstime / 5), receptor = ifelse(pid %% 10 == 0, NA, er > 10),
                  band = cut(age, c(0, 46, 53, 61, 100)))
gbsg$site <- with(gbsg, ifelse(status == 0 & pid %% 9 == 0, "quiet", ifelse(hormon == 1 & pid %% 11 == 0, "treated",
                  ifelse(pid %% 2 == 1, "a", "b"))))
gbsg$ward <- with(gbsg, ifelse(pid %% 17 == 0 & (hormon == 0 | status == 0), "spared", ifelse(pid %% 2 == 1, "a", "b")))
colon <- bundled("colon")
cgd <- read.csv("cgd.csv")

wald <- function(b, v, contrasts) {
  d <- contrasts %*% b
  pchisq(drop(t(d) %*% solve(contrasts %*% v %*% t(contrasts), d)), nrow(contrasts), lower.tail = FALSE)
}
limits <- function(b, v) exp(b + outer(sqrt(diag(v)), qnorm(c(0.5, 0.025, 0.975))))

# The ratios come from g/arm, and the test from arm*g. `kept` picks the levels that have a ratio.
case <- function(data, outcome, arm, g, others, ..., kept = NULL) {
  data$g <- factor(data[[g]]); data$arm <- factor(data[[arm]])
  fit <- function(terms) suppressWarnings(do.call(coxph, list(
    as.formula(paste(outcome, "~", terms, others)), data, eps = 1e-11, toler.chol = 1e-13, iter.max = 60, ...)))
  overall <- fit("arm"); nested <- fit("g/arm"); crossed <- fit("arm*g")
  a <- grep("^arm", names(coef(overall))); k <- grep("^g.*:arm", names(coef(nested)))
  k <- as.vector(t(matrix(k, nlevels(data$g))))  # By level, and then by arm.
  if (is.null(kept)) {
    i <- grep("^arm.*:g", names(coef(crossed)))
    p <- wald(coef(crossed)[i], vcov(crossed)[i, i], diag(length(i)))
  } else {
    k <- k[kept]; p <- wald(coef(nested)[k], vcov(nested)[k, k], diff(diag(length(k))))
  }
  list(ratios = rbind(limits(coef(overall)[a], vcov(overall)[a, a, drop = FALSE]), limits(coef(nested)[k], vcov(nested)[k, k])), p = p)
}
rfs <- "Surv(rfstime, status)"

# The robust score test of arm:ward, at the fit with no interaction.
score <- function() {
  null <- coxph(Surv(rfstime, status) ~ hormon + ward + nodes, gbsg, eps = 1e-11, toler.chol = 1e-13)
  full <- coxph(Surv(rfstime, status) ~ hormon + ward + nodes + hormon:ward, gbsg, init = c(coef(null), 0, 0), iter.max = 0)
  d <- residuals(full, "dfbeta")[, 5:6]
  pchisq(drop(colSums(d) %*% solve(crossprod(d), colSums(d))), 2, lower.tail = FALSE)
}

fine_gray <- function() {
  d <- transform(bundled("mgus2"), time = ifelse(pstat == 1, ptime, futime), male = +(sex == "M"),
                 cause = ifelse(pstat == 1, 1, 2 * death), old = +(age > 70))
  fit <- function(z) crr(d$time, d$cause, z, gtol = 1e-12, maxiter = 50)
  overall <- with(d, fit(cbind(male, dxyr - 1980)))
  nested <- with(d, fit(cbind(male * (1 - old), male * old, old, dxyr - 1980)))
  b <- nested$coef[1:2]; v <- nested$var[1:2, 1:2]
  list(ratios = rbind(limits(overall$coef[1], overall$var[1, 1, drop = FALSE]), limits(b, v)), p = wald(b, v, t(c(1, -1))))
}

values <- list(
  alone = case(gbsg, rfs, "hormon", "grade", ""),
  factor = case(gbsg, rfs, "hormon", "grade", "+ nodes"),
  spline = case(gbsg, rfs, "hormon", "band", "+ splines::ns(age, 3)"),
  stratum = case(gbsg, rfs, "hormon", "meno", "+ nodes + strata(meno)"),
  strata = case(gbsg, rfs, "hormon", "grade", "+ nodes + strata(meno)", ties = "breslow"),
  missing = case(gbsg, rfs, "hormon", "receptor", "+ nodes"),
  entry = case(gbsg, "Surv(entry, rfstime, status)", "hormon", "meno", "+ nodes + offset(size / 100)"),
  sampled = case(gbsg, rfs, "hormon", "meno", "+ nodes", weights = gbsg$share),
  counted = case(gbsg, rfs, "hormon", "meno", "+ nodes", weights = gbsg$count),
  clusters = case(gbsg, rfs, "hormon", "meno", "+ nodes + cluster(clinic)"),
  ridge = case(gbsg, rfs, "hormon", "meno", "+ ridge(size, nodes, theta = 20)"),
  varying = case(gbsg, rfs, "hormon", "meno", "+ pgr + tt(pgr)", tt = function(x, t, ...) x * log(t)),
  empty = case(gbsg, rfs, "hormon", "site", "+ nodes", kept = 1:2),
  spared = modifyList(case(gbsg, rfs, "hormon", "ward", "+ nodes", kept = 1:2), list(p = score())),
  arms = case(colon, "Surv(time, status)", "rx", "differ", "+ age"),
  recurrent = case(transform(cgd, child = age < 12), "Surv(start, stop, event)", "treat", "child", "+ cluster(id)"),
  fine_gray = fine_gray()
)
write_json(values, "subgroups.json", digits = 10, auto_unbox = TRUE)
