# Writes labels.json and pbcseq.csv in this folder. Usage: Rscript make_labels.R FOLDER
suppressMessages({ library(survival); library(splines); library(mice); library(jsonlite) })
setwd(commandArgs(TRUE)[1])
cgd <- read.csv("cgd.csv"); heart <- read.csv("heart.csv"); veteran <- read.csv("veteran.csv")

first <- pbcseq[!duplicated(pbcseq$id), c("id", "futime", "status", "trt")]
visits <- tmerge(first[, c("id", "trt")], first, id, event = event(futime, status == 2))
visits <- tmerge(visits, pbcseq, id, bili = tdc(day, bili), albumin = tdc(day, albumin))
write.csv(visits[visits$id <= 120, ], "pbcseq.csv", row.names = FALSE)

errors <- function(fit) unname(sqrt(diag(vcov(fit))))
by_id <- list(
  cgd = errors(coxph(Surv(start, stop, event) ~ treat + age, cgd, id = id)),
  heart = errors(coxph(Surv(start, stop, event) ~ transplant + age, heart, id = id)),
  weighted = errors(coxph(Surv(start, stop, event) ~ transplant + age, heart, id = id,
                          weights = 1 + id %% 3 / 2)))

# Five made-up imputations, of a cohort with few events.
small <- veteran[1:24, ]
fits <- lapply(1:5, function(m) {
  small$karno[1:8] <- 10 * (2 + (1:8 * m) %% 7)
  coxph(Surv(stop, event) ~ karno + age, small)
})
pooled <- pool(as.mira(fits))$pooled

spline <- coxph(Surv(stop, event) ~ bs(age, knots = c(65, 50)), veteran)
ages <- data.frame(age = c(30, 33, 60, 82, 90))
values <- c(0.15, 0.25, 0.35, 0.45, 0.55, 0.65, 1.15, 2.5, -0.15, 2.675, 1.005, 0.285, 123.4565)
write_json(list(
  by_id = by_id,
  pooled = pooled[, c("estimate", "df", "lambda")],
  spline = list(llf = spline$loglik[2], ages = ages$age,
                linear = unname(suppressWarnings(predict(spline, ages, reference = "zero")))),
  rounded = list(values = values, digits = lapply(0:3, function(d) round(values, d))),
  quantiles = lapply(1:9, function(type) quantile(veteran$age[1:20], c(0.125, 0.3, 0.5), type = type,
                                                  names = FALSE))
), "labels.json", digits = NA, auto_unbox = TRUE)
