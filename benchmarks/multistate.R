# Time R's multi-state Cox model and one subject's curves. Usage: Rscript multistate.R ROWS.csv
library(survival)
d <- read.csv(commandArgs(TRUE)[1])
d$to <- factor(d$to, c("censored", "ill", "dead"))
d$state <- factor(d$state, c("well", "ill", "dead"))
work <- function() {
  fit <- coxph(Surv(start, stop, to) ~ arm + x, d, id = id, istate = state, robust = FALSE)
  curves <- survfit(fit, data.frame(arm = 1, x = 0.5), p0 = c(1, 0, 0), se.fit = FALSE)
  curves$pstate[findInterval(1, curves$time), 1, ]
}
seconds <- replicate(2, sum(system.time(p <<- work())[1:2]))
cat(as.character(packageVersion("survival")), min(seconds), sprintf("%.12f", p))
