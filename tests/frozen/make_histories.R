# Freeze start-stop rows and mean counts of recurrent events. From the project's root:
#     Rscript tests/frozen/make_histories.R
library(survival)
library(jsonlite)

first <- pbcseq[!duplicated(pbcseq$id), c("id", "futime", "status")]
rows <- tmerge(first[1:2], first, id = id, event = event(futime, status))
rows <- tmerge(rows, pbcseq, id = id, bili = tdc(day, bili), chol = tdc(day, chol))

# Two of the times in myeloid are tied, and the response is taken to come first.
d <- transform(myeloid, crtime = crtime - 0.5 * (!is.na(txtime) & crtime == txtime))
moves <- tmerge(
  d[1:2], d, id = id, death = event(futime, death), response = event(crtime),
  transplant = event(txtime), relapse = event(rltime)
)
kinds <- c("response", "transplant", "relapse", "death")
moves$to <- c("censored", kinds)[1 + as.matrix(moves[kinds]) %*% 1:4]

b <- transform(subset(bladder1, stop > start), w = 1 + id %% 3 / 2, site = id %% 40)
times <- c(6, 24, 48)
at <- function(fit) {
  k <- findInterval(times, fit$time)
  list(estimate = fit$cumhaz[k], se = fit$std.chaz[k])
}
outcome <- Surv(start, stop, status == 1) ~ 1
fit <- coxph(Surv(start, stop, status == 1) ~ number + size, b, id = id)

# mets breaks ties in its own way, so each subject's times are moved a little.
u <- transform(b, start = start + (start > 0) * id / 1000, stop = stop + id / 1000)
marginal <- mets::recurrentMarginal(
  mets::phreg(Surv(start, stop, status == 1) ~ cluster(id), u),
  mets::phreg(Surv(start, stop, status > 1) ~ cluster(id), u)
)
k <- findInterval(times, marginal$times)
write_json(
  list(
    pbcseq = as.list(rows[c("id", "tstart", "tstop", "event", "bili", "chol")]),
    myeloid = as.list(moves[c("id", "tstop", "to")]),
    plain = at(survfit(outcome, b, id = id, robust = TRUE)),
    weighted = at(survfit(outcome, b, id = id, weights = w, robust = TRUE)),
    clustered = at(survfit(outcome, b, id = id, cluster = site, robust = TRUE)),
    mets = list(estimate = marginal$mu[k], se = marginal$se.mu[k]),
    cox = at(survfit(fit, data.frame(number = 3, size = 2)))$estimate
  ),
  "tests/frozen/histories.json", digits = NA, na = "null"
)
