# Times R's coxph on a table of doubles, and prints the result as JSON.
# Usage: Rscript coxph.R FILE ROWS COVARIATES constant|tt
suppressMessages(library(survival))
args <- commandArgs(TRUE)
rows <- as.integer(args[2])
p <- as.integer(args[3])
data <- as.data.frame(matrix(readBin(args[1], "double", rows * (p + 2)), rows))
names(data) <- c("time", "status", paste0("x", seq_len(p)))
invisible(gc())

seconds <- system.time(if (args[4] == "tt") {
  rank <- ecdf(data$time[data$status == 1])
  shapes <- list(function(x, t, ...) x * ifelse(rank(t) <= 0.2, 1, 0.24),
                 function(x, t, ...) x * log(rank(t)),
                 function(x, t, ...) x * (1 - rank(t)))
  fit <- coxph(Surv(time, status) ~ tt(x1) + tt(x2) + tt(x3) + x4 + x5, data, tt = shapes)
} else {
  fit <- coxph(Surv(time, status) ~ ., data)
})[["elapsed"]]

peak <- grep("^VmHWM", readLines("/proc/self/status"), value = TRUE)
cat(sprintf('{"seconds": %f, "peak": %f, "params": [%s]}\n', seconds,
            as.numeric(gsub("\\D", "", peak)) * 1024 / 1e6,
            paste(sprintf("%.15g", coef(fit)), collapse = ", ")))
