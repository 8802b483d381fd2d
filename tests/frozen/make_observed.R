# Freeze Kaplan-Meier curves and cox.zph's smooth. From the project's root:
#     Rscript tests/frozen/make_observed.R
library(survival)
library(jsonlite)

d <- read.csv("nphformula/datasets/gbsg.csv")
d$start <- ifelse(d$pid %% 3 == 0, floor(d$rfstime / 3), 0)
d$whole <- 1 + d$pid %% 3
d$sampling <- 1 + d$pid %% 3 / 2
d$site <- d$pid %% 40
times <- c(365, 730, 1500, 2000)

curves <- function(fit) {
  at <- summary(fit, times = times)
  list(survival = at$surv, lower = at$lower, upper = at$upper, at_risk = at$n.risk)
}
kind <- "log-log"
frozen <- list(
  times = times,
  plain = curves(survfit(Surv(rfstime, status) ~ grade, d, conf.type = kind)),
  whole = curves(survfit(Surv(rfstime, status) ~ grade, d, weights = whole, conf.type = kind)),
  sampling = curves(survfit(
    Surv(rfstime, status) ~ grade, d, weights = sampling, robust = TRUE, conf.type = kind
  )),
  entry = curves(survfit(Surv(start, rfstime, status) ~ grade, d, conf.type = kind)),
  clusters = curves(survfit(
    Surv(start, rfstime, status) ~ grade, d, id = pid, cluster = site, robust = TRUE,
    conf.type = kind
  )),
  landmark = curves(survfit(Surv(rfstime, status) ~ grade, d, start.time = 300.5, conf.type = kind))
)
zph <- cox.zph(coxph(Surv(rfstime, status) ~ size + hormon, d), transform = "identity")
frozen$residuals <- list(time = zph$x, size = unname(zph$y[, "size"]))
frozen$smooth <- unname(predict(lm(y ~ splines::ns(x, df = 3), list(x = zph$x, y = zph$y[, 1]))))
write_json(frozen, "tests/frozen/observed.json", digits = 9)
