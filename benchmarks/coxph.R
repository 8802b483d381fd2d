# Times R's Cox fit on a table of doubles, as measure.py times ours, and prints the result as JSON.
# Usage: Rscript coxph.R FILE COVARIATES wall|processor constant|tt|kernel
suppressMessages(library(survival))
args <- commandArgs(TRUE)
p <- as.integer(args[2])
data <- as.data.frame(matrix(readBin(args[1], "double", file.size(args[1]) / 8), ncol = p + 2))
names(data) <- c("time", "status", paste0("x", seq_len(p)))

if (args[4] == "tt") {
  rank <- ecdf(data$time[data$status == 1])
  shapes <- list(function(x, t, ...) x * ifelse(rank(t) <= 0.2, 1, 0.24),
                 function(x, t, ...) x * log(rank(t)),
                 function(x, t, ...) x * (1 - rank(t)))
  work <- function()
    coxph(Surv(time, status) ~ tt(x1) + tt(x2) + tt(x3) + x4 + x5, data, tt = shapes)
} else if (args[4] == "kernel") {
  # The matrices are ready, nothing is checked, and there are no residuals or concordance.
  x <- as.matrix(data[-(1:2)])
  y <- Surv(data$time, data$status)
  work <- function()
    coxph.fit(x, y, NULL, NULL, NULL, coxph.control(), NULL, "efron", NULL, resid = FALSE)
} else {
  work <- function() coxph(Surv(time, status) ~ ., data)
}

seconds <- c()
while (length(seconds) < 2 || (length(seconds) < 4 && sum(seconds) < 12)) {
  fit <- NULL
  spent <- system.time(fit <- work())
  seconds <- c(seconds, if (args[3] == "wall") spent[["elapsed"]] else sum(spent[1:2]))
  if (length(seconds) == 1) peak <- grep("^VmHWM", readLines("/proc/self/status"), value = TRUE)
}
cat(sprintf('{"seconds": %f, "peak": %f, "params": [%s]}\n', min(seconds),
            as.numeric(gsub("\\D", "", peak)) * 1024 / 1e6,
            paste(sprintf("%.15g", fit$coefficients), collapse = ", ")))
