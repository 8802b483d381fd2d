# Time crr on W's terms, best of three. Usage: Rscript crr.R FILE
suppressMessages(library(cmprsk))
d <- read.csv(commandArgs(TRUE)[1])
failures <- sort(d$time[d$cause == 1])
shapes <- function(s) {
  t <- findInterval(s, failures) / length(failures)
  cbind(ifelse(t <= 0.2, 1, 0.24), log(t), 1 - t)
}
seconds <- sapply(1:3, function(i) system.time(
  fit <<- crr(d$time, d$cause, d[c("x4", "x5")], d[c("x1", "x2", "x3")], shapes))[["elapsed"]])
cat(min(seconds), fit$coef[c(3:5, 1:2)])
